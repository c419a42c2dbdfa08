# Settings for `--cluster sge`. Copy this to ~/.config/dask/jobqueue.yaml, and fill in your site's names.
jobqueue:
  sge:
    cores: 4                 # of one job, which runs a worker on each
    memory: 16GB             # of one job. `hcitasks check --cluster sge` says what a worker needs
    queue: all.q
    project: my-project
    walltime: "01:00:00"     # keep the quotes. Workers shut down shortly before it, and are replaced
    resource-spec: h_vmem=4G # this line and the next request memory and cores; the names vary by site
    job-extra-directives: ["-pe smp 4"]
    # interface: ib0         # if the nodes cannot reach this machine by its host name
    # local-directory: /tmp  # node-local disk, never the shared file system
    # job-script-prologue: ["module load python"]

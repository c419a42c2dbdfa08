# Settings for `--cluster pbs`. Copy this to ~/.config/dask/jobqueue.yaml, and fill in your site's names.
jobqueue:
  pbs:
    cores: 4                 # of one job, which runs a worker on each
    memory: 16GB             # of one job. `hcitasks check --cluster pbs` says what a worker needs
    queue: workq
    account: my-project
    walltime: "01:00:00"     # keep the quotes. Workers shut down shortly before it, and are replaced
    # resource-spec: select=1:ncpus=4:mem=16GB   # if your site does not accept the default form
    # interface: ib0         # if the nodes cannot reach this machine by its host name
    # local-directory: /tmp  # node-local disk, never the shared file system
    # job-script-prologue: ["module load python"]

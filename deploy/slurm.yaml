# Settings for `--cluster slurm`. Copy this to ~/.config/dask/jobqueue.yaml, and fill in your site's names.
jobqueue:
  slurm:
    cores: 4                 # of one job, which runs a worker on each
    memory: 16GB             # of one job. `hcitasks check --cluster slurm` says what a worker needs
    queue: normal            # the partition
    account: my-project
    walltime: "01:00:00"     # keep the quotes. Workers shut down shortly before it, and are replaced
    # job-extra-directives: ["--qos=short"]
    # interface: ib0         # if the nodes cannot reach this machine by its host name
    # local-directory: /tmp  # node-local disk, never the shared file system
    # job-script-prologue: ["module load python"]

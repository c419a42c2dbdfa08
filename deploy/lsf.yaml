# Settings for `--cluster lsf`. Copy this to ~/.config/dask/jobqueue.yaml, and fill in your site's names.
jobqueue:
  lsf:
    cores: 4                 # of one job, which runs a worker on each
    memory: 16GB             # of one job. `hcitasks check --cluster lsf` says what a worker needs
    queue: normal
    project: my-project
    walltime: "01:00"        # hours:minutes, in quotes. Workers shut down shortly before it, and are replaced
    lsf-units: mb            # your site's LSF_UNIT_FOR_LIMITS
    use-stdin: true          # as LSF 10 needs
    # interface: ib0         # if the nodes cannot reach this machine by its host name
    # local-directory: /tmp  # node-local disk, never the shared file system
    # job-script-prologue: ["module load python"]

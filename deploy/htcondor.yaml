# Settings for `--cluster htcondor`. Copy this to ~/.config/dask/jobqueue.yaml, and fill in your site's names.
jobqueue:
  htcondor:
    cores: 4                 # of one job, which runs a worker on each
    memory: 16GB             # of one job. `hcitasks check --cluster htcondor` says what a worker needs
    disk: 1GB
    # HTCondor has no wall time. If your pool evicts long jobs, shut the workers down before that:
    # worker-extra-args: ["--lifetime", "55m", "--lifetime-stagger", "2m"]
    # job-extra-directives: {accounting_group: my-project}
    # interface: ib0         # if the nodes cannot reach this machine by its host name
    # local-directory: /tmp  # node-local disk, never the shared file system

"""What is special to a batch system."""


class BatchSystem:
    name: str  # as in --cluster and in Dask's YAML
    cluster_class: str  # dask-jobqueue's
    status_command: str  # asks after the job whose id follows
    over: str  # a pattern for what that prints once the job is over

"""This package holds the batch systems. A new one is a `BatchSystem` in a file of its own, listed in `SYSTEMS`."""

from .htcondor import HtCondor
from .lsf import Lsf
from .pbs import Pbs
from .sge import Sge
from .slurm import Slurm
from .system import BatchSystem

_ALL = (Slurm(), Pbs(), Sge(), Lsf(), HtCondor())
#: The batch systems, by the name that --cluster takes.
SYSTEMS: dict[str, BatchSystem] = {system.name: system for system in _ALL}

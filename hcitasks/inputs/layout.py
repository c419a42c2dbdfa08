"""A `Layout` is what `hcitasks init` has recognised in some files, and what it asks of the user."""

from dataclasses import dataclass, field

from ..types import Record


@dataclass
class Layout:
    """A Layout holds what was recognised in the files of one observation."""

    source: str  # the name of the pipeline or instrument
    data: Record = field(default_factory=dict)  # the run file's [data] keys that could be told
    todo: dict[str, str] = field(default_factory=dict)  # by key: what the user has to give, choose or correct
    notes: dict[str, str] = field(default_factory=dict)  # by key: what the user should know of its value
    unused: list[str] = field(default_factory=list)  # sentences on the files that were found and are not used
    shape: tuple[int, ...] = ()  # of the cube with all of its files, and with any channels first
    reference_frames: int = 0
    turns: bool = True  # whether the field rotates, as far as is known
    warnings: list[str] = field(default_factory=list)

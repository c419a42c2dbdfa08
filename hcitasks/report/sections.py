"""This module defines `Section`, in which a stage hands its part of the report to the page."""

from collections.abc import Sequence
from typing import Literal, NamedTuple


class Section(NamedTuple):
    """A Section is a heading with paragraphs and plots below it."""

    title: str
    #: In order: text, which is escaped; a Bokeh layout; or the `Markup` of `common.fragment`, which is not.
    blocks: Sequence[object]
    #: The part of the run's page that it follows.
    after: Literal["heading", "limits", "throughput", "data"] = "data"

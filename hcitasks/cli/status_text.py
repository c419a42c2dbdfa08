"""This module formats what `hcitasks status` prints, from the status file that a run or survey keeps up to date."""

import time
from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import InputError
from ..outputs import folder, publication
from .formatting import duration

if TYPE_CHECKING:
    from ..types import Record


def _state(out: Path, fields: "Record") -> str:
    """Return the state of the output folder ``out``, whose status file holds ``fields``."""
    # A run that was killed leaves "running" in its status file, so only its lock can tell.
    if folder.is_busy(out):
        return "running"
    recorded = fields.get("state", "interrupted")
    return "interrupted" if recorded == "running" else recorded


def _progress_line(fields: "Record", state: str) -> str:
    """Format how much of the work is done, from the status file's ``fields``. Unfinished work names its stage."""
    counted_fraction = fields["done"] / max(fields["total"], 1)
    fraction = fields.get("share", counted_fraction)  # "share" also allows for work that is not counted
    progress = f"{fields['done']}/{fields['total']} {fields['unit']} ({fraction:.0%})"
    if state == "done":
        return progress
    return f"{fields['stage'].capitalize()}: {progress}"


def status(out: Path) -> str:
    """Format the progress of the work in an output folder, and what to do next."""
    kind = folder.kind_of(out)
    if not kind:
        raise InputError(f"{out} is not the output folder of a run or survey. Give the folder that --out named.")
    fields = folder.read_status(out)
    state = _state(out, fields)
    is_half_replaced = state != "running" and publication.is_unfinished(out)
    if is_half_replaced and state == "done":
        state = "interrupted"

    lines = [f"{kind.capitalize()} in {out}: {state}"]
    if is_half_replaced:
        lines.append("Its files were only half replaced, and are of two runs.")
    if "total" in fields:
        lines.append(_progress_line(fields, state))
    if state == "running" and fields:
        elapsed = duration(time.time() - fields["started"])
        lines.append(f"Process {fields['pid']} on {fields['host']}, for {elapsed}")
    if fields.get("message"):
        lines.append(fields["message"])
    lines += [f"{name} failed: {message}" for name, message in fields.get("failures", {}).items()]
    if state == "done":
        lines.append(f"Report: {out / 'report.html'}")
    elif state != "running":
        lines.append("Run the same command again to resume.")
    return "\n".join(lines)

"""This module tells the user how far a run is: with a bar on a terminal, and with plain dated lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..outputs.folder import Status

# Both intervals trade being up to date against clutter and I/O.
_LOG_INTERVAL = 15.0  # seconds between lines in a log
_STATUS_INTERVAL = 0.5  # seconds between writes of the status file
#: About the fraction of a wide field's reduction that is done when its last fake planet is first measured.
_COUNTED_FRACTION = 0.8
_BAR_WIDTH = 20  # characters, in a log


def say(text: str) -> None:
    """Print one line on standard error, dated unless that is a terminal."""
    if not sys.stderr.isatty():
        text = f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}"
    print(text, file=sys.stderr, flush=True)


class Progress:
    """A Progress silently counts one stage's work, and updates the output folder's status if given one.

    The work is ``total`` items, and ``unit`` is their name, such as "residuals".
    """

    def __init__(self, stage: str, total: int, unit: str, status: Status | None) -> None:
        self.stage = stage
        self.total = total
        self.unit = unit
        self.status = status
        self.done = 0
        self.recorded_at = -_STATUS_INTERVAL  # when the status was last written; this value forces the first write
        self.has_uncounted_work = False  # whether work that is not counted in ``total`` is still to come

    @property
    def share(self) -> float:
        """Return the fraction of the stage that is done, which stays below 1 while uncounted work is to come."""
        fraction = self.done / max(self.total, 1)
        if self.has_uncounted_work:
            return fraction * _COUNTED_FRACTION
        return fraction

    def close(self) -> None:
        """Record that the uncounted work is done."""
        self.has_uncounted_work = False
        self.advance(0)

    def advance(self, amount: int) -> None:
        """Count ``amount`` more items as done, write the status if that is due, and display the progress."""
        self.done += amount
        is_due = self.done == self.total or time.monotonic() - self.recorded_at > _STATUS_INTERVAL
        if self.status and is_due:
            self.status.update(stage=self.stage, done=self.done, total=self.total, unit=self.unit, share=self.share)
            self.recorded_at = time.monotonic()
        self.show()

    def extend(self, amount: int) -> None:
        """Raise the total when more work is found, and record that at once."""
        self.total += amount
        self.recorded_at = -_STATUS_INTERVAL
        self.advance(0)

    def show(self) -> None:
        """Display the progress. Subclasses do, and this class does not."""


class _LoggedProgress(Progress):
    """A _LoggedProgress prints a dated line at intervals, for a log file."""

    # These describe the last line. Their first values force the first line.
    logged_fraction = -1.0
    logged_at = -_LOG_INTERVAL

    def show(self) -> None:
        fraction = self.share
        if fraction == self.logged_fraction:
            return
        if fraction == 1 or time.monotonic() - self.logged_at > _LOG_INTERVAL:
            filled = "#" * int(_BAR_WIDTH * fraction)
            bar = filled.ljust(_BAR_WIDTH, "-")
            say(f"{self.stage}: [{bar}] {self.done}/{self.total} {self.unit} ({fraction:.0%})")
            self.logged_fraction = fraction
            self.logged_at = time.monotonic()


@contextmanager
def stage(name: str, total: int, unit: str, *, shown: bool, status: Status | None = None) -> Iterator[Progress]:
    """Yield the `Progress` of a stage of work: a bar on a terminal, lines in a log, or silent unless ``shown``."""
    if not (shown and sys.stderr.isatty()):
        progress_class = _LoggedProgress if shown else Progress
        progress = progress_class(name, total, unit, status)
        if total:
            progress.advance(0)
        yield progress
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn(name),
        bars.BarColumn(),
        bars.TextColumn("{task.description}"),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with bars.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task("", total=1)

        class BarProgress(Progress):
            def show(self) -> None:
                bar.update(task, completed=self.share, description=f"{self.done}/{self.total} {unit}")

        yield BarProgress(name, total, unit, status)

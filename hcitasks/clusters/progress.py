"""Telling the user how far a run is: a bar on a terminal, and plain dated lines in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ..outputs.folder import Status

_LOG_EVERY, _STATUS_EVERY = 15.0, 0.5  # seconds


def say(text: str) -> None:
    """One line on standard error, dated unless a person is watching."""
    print(text if sys.stderr.isatty() else f"{time.strftime('%Y-%m-%d %H:%M:%S')} {text}", file=sys.stderr, flush=True)


class Progress:
    """One stage of work. It keeps the folder's status, if given one, and is otherwise silent."""

    def __init__(self, stage: str, total: int, unit: str, status: Status | None) -> None:
        self.stage = stage
        self.total = total
        self.unit = unit
        self.status = status
        self.done, self.recorded = 0, -_STATUS_EVERY

    def advance(self, amount: int) -> None:
        self.done += amount
        if self.status and (self.done == self.total or time.monotonic() - self.recorded > _STATUS_EVERY):
            self.status.update(stage=self.stage, done=self.done, total=self.total, unit=self.unit)
            self.recorded = time.monotonic()
        self.show()

    def extend(self, amount: int) -> None:
        """More work has turned up. What is done stays done."""
        self.total += amount
        self.recorded = -_STATUS_EVERY
        self.advance(0)

    def show(self) -> None:
        pass


class _Logged(Progress):
    logged = (-1, -_LOG_EVERY)

    def show(self) -> None:
        if self.done != self.logged[0] and (self.done == self.total or time.monotonic() - self.logged[1] > _LOG_EVERY):
            share = self.done / max(self.total, 1)
            say(f"{self.stage}: [{'#' * int(20 * share):-<20}] {self.done}/{self.total} {self.unit} ({share:.0%})")
            self.logged = (self.done, time.monotonic())


@contextmanager
def stage(name: str, total: int, unit: str, *, shown: bool, status: Status | None = None) -> Iterator[Progress]:
    if not (shown and sys.stderr.isatty()):
        progress = (_Logged if shown else Progress)(name, total, unit, status)
        if total:
            progress.advance(0)
        yield progress
        return
    from rich import progress as bars
    from rich.console import Console

    columns = (
        bars.TextColumn(name),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TextColumn(unit),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
    )
    with bars.Progress(*columns, console=Console(stderr=True), redirect_stdout=False) as bar:
        task = bar.add_task(name, total=total)

        class Drawn(Progress):
            def show(self) -> None:
                bar.update(task, completed=self.done, total=self.total)

        yield Drawn(name, total, unit, status)

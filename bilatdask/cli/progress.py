"""Progress on stderr: a bar on a terminal, and plain lines in a log."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from bilatdask.batch.progress import Advance, Progress, format_count, format_seconds

_BAR_AFTER = 0.3  # Seconds. A stage that ends sooner is not worth loading a bar for.
_FIRST_LINE, _LONGEST_GAP = 2.0, 60.0


@dataclass
class Meter:
    """How far one stage has come."""

    name: str
    total: float | None
    unit: str
    before: float = 0  # Finished by an earlier run, and so no part of the rate.
    since: float = 0
    start: float = field(default_factory=time.monotonic)

    def advance(self, amount: float) -> None:
        self.since += amount

    @property
    def done(self) -> float:
        return self.before + self.since

    def figures(self) -> str:
        """The share done, the rate and the time left."""
        elapsed = time.monotonic() - self.start
        if not self.total:
            count = f"{format_count(self.done, self.unit)} in " if self.done else ""
            return count + format_seconds(elapsed)
        words = [f"{int(100 * self.done / self.total)}% of {format_count(self.total, self.unit)}"]
        if self.since and elapsed:
            rate = self.since / elapsed
            words.append(f"{format_count(rate, self.unit)}/s")
            if self.done < self.total:
                words.append(f"{format_seconds((self.total - self.done) / rate)} left")
        return ", ".join(words)


class ConsoleProgress(Progress):
    """Shows each stage from a thread, so that the display lives while tasks are slow."""

    @contextmanager
    def stage(
        self, name: str, total: float | None, unit: str, done: float = 0
    ) -> Iterator[Advance]:
        meter, ended = Meter(name, total, unit, done), threading.Event()
        show = _draw_bar if sys.stderr.isatty() else _log_lines
        shower = threading.Thread(target=show, args=(meter, ended), daemon=True)
        shower.start()
        try:
            yield meter.advance
        finally:
            ended.set()
            shower.join()


def _log_lines(meter: Meter, ended: threading.Event) -> None:
    gap, over = _FIRST_LINE, ended.wait(_FIRST_LINE)
    if over:
        return
    while True:
        sys.stderr.write(f"{time.strftime('%H:%M:%S')} {meter.name}: {meter.figures()}\n")
        sys.stderr.flush()
        if over:
            return
        gap = min(2 * gap, _LONGEST_GAP)
        over = ended.wait(gap)


def _draw_bar(meter: Meter, ended: threading.Event) -> None:
    if ended.wait(_BAR_AFTER):
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=30),
        progress.TextColumn("{task.fields[figures]}", markup=False),
    )
    console = Console(stderr=True)
    with progress.Progress(
        *columns, console=console, transient=True, auto_refresh=False, redirect_stdout=False
    ) as bar:
        task = bar.add_task(meter.name, total=meter.total, figures="")
        while True:
            bar.update(task, completed=meter.done, figures=meter.figures(), refresh=True)
            if ended.wait(0.2):
                return

"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Bar:
    """Is called with the share done. Unlike a user's function, it need not hear of every milestone."""

    draw: Callable[[float], None]
    note: Callable[[str], None] = lambda text: None  # Shown after the bar.

    def __call__(self, share: float) -> None:
        self.draw(share)

    def part(self, first: float, size: float) -> "Bar":
        """For a piece of the work."""
        return Bar(lambda share: self.draw(first + size * share))


@contextmanager
def progress_bar(label: str, shown: bool = True, waiting: str = "compiling") -> Iterator[Bar]:
    """A bar that pulses until its first call."""
    if not shown:
        yield Bar(lambda share: None)
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(30),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left {task.fields[note]}", markup=False),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, speed_estimate_period=600
    ) as bar:
        task = bar.add_task(f"{label} ({waiting})", total=None, note="")
        yield Bar(
            lambda share: bar.update(task, description=label, total=1, completed=share),
            lambda text: bar.update(task, note=text),
        )

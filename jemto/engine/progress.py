"""A progress bar on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(label: str, shown: bool = True, waiting: str = "compiling") -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the share done. The bar pulses until its first call."""
    if not shown:
        yield lambda share: None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(30),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
    )
    with progress.Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, speed_estimate_period=600
    ) as bar:
        task = bar.add_task(f"{label} ({waiting})", total=None)
        yield lambda share: bar.update(task, description=label, total=1, completed=share)

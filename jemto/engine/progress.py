"""A progress bar: on standard error, or in a notebook's output."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from html import escape

_REDRAW_SECONDS = 0.2  # In a notebook.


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


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _CellBar:
    """HTML's own bar, which needs no widgets."""

    def __init__(self, label: str, waiting: str) -> None:
        from IPython.display import display

        self._label, self._note, self._share = label, waiting, -1.0
        self._began = self._drawn = time.monotonic()
        self._handle = display(self._content(), raw=True, display_id=True)

    def _content(self) -> dict[str, str]:
        done = "" if self._share < 0 else f"{self._share:.0%} in {time.monotonic() - self._began:.0f} s"
        bar = "<progress></progress>" if self._share < 0 else f'<progress value="{self._share:.4f}"></progress>'
        line = f"{escape(self._label)} {bar} {done} {escape(self._note)}"
        return {
            "text/plain": f"{self._label} {done} {self._note}",
            "text/html": f'<div class="tex2jax_ignore mathjax_ignore">{line}</div>',
        }

    def redraw(self) -> None:
        self._drawn = time.monotonic()
        self._handle.update(self._content(), raw=True)

    def draw(self, share: float) -> None:
        first, self._share = self._share < 0, share
        self._note = "" if first else self._note
        if first or time.monotonic() - self._drawn >= _REDRAW_SECONDS:
            self.redraw()

    def note(self, text: str) -> None:
        self._note = text


@contextmanager
def progress_bar(label: str, shown: bool = True, waiting: str = "compiling") -> Iterator[Bar]:
    """A bar that pulses until its first call."""
    if not shown:
        yield Bar(lambda share: None)
        return
    if _in_notebook():
        cell = _CellBar(label, waiting)
        try:
            yield Bar(cell.draw, cell.note)
        finally:
            cell.redraw()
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

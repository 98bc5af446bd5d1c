"""Figure layout that the plots share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jemto.errors import JemtoError, whole
from jemto.results.result import Result
from jemto.results.scales import plain, stroke

Tasks = Sequence[int] | None
MAX_PANELS = 12
_COLOURS = [*colormaps["tab20"](range(0, 20, 2)), *colormaps["tab20"](range(1, 20, 2))]


def colour(index: int) -> np.ndarray:
    """One of twenty distinguishable colours."""
    return _COLOURS[index % len(_COLOURS)]


def chosen_tasks(result: Result, tasks: Sequence[int] | None) -> list[int]:
    """The given tasks; by default all, or an even sample of many."""
    count = len(result.names)
    if tasks is None:
        return list(range(count)) if count <= MAX_PANELS else np.linspace(0, count - 1, 6).astype(int).tolist()
    if not 0 < len(tasks) <= 100:
        raise JemtoError("choose between 1 and 100 tasks to draw")
    return [whole("task", task, 0, count - 1) for task in tasks]


def grid(titles: Sequence[str], heading: str, x_label: str, y_label: str) -> tuple[Figure, list[Axes]]:
    """A figure with a panel for each title. It is not registered with pyplot, and needs no display."""
    count = len(titles)
    columns = count if count <= 3 else 5 if count in (5, 10) else 3 if count in (6, 9) else 4
    rows = -(-count // columns)
    figure = Figure(figsize=(max(2.7 * columns + 1.6, 7.5), max(2.3 * rows + 0.9, 3.8)), layout="constrained")
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel, title in zip(axes, titles, strict=True):
        panel.set_title(plain(title, 28 if count > 1 else 70), fontsize=10)
        panel.tick_params(labelsize=8)
        panel.spines[["top", "right"]].set_visible(False)
    figure.suptitle(plain(heading, 90), x=0.01, ha="left", fontsize=11, fontweight="bold")
    figure.supxlabel(x_label, fontsize=10)
    figure.supylabel(y_label, fontsize=10)
    return figure, axes


def legend(figure: Figure, handles: dict[str, Any], width: int = 40) -> None:
    """One legend for all panels."""
    labels = [" " + plain(label, width) for label in handles]  # A leading underscore would hide an entry.
    figure.legend(list(handles.values()), labels, loc="outside right center", frameon=False, fontsize=9, handlelength=3)


def quartiles(
    panel: Axes, x: np.ndarray, values: np.ndarray, axis: int | tuple[int, ...], index: int
) -> tuple[object, np.ndarray]:
    """Draw the median over `axis` and a band between the quartiles. Returns the line, and all values drawn."""
    bands = np.quantile(values, [0.25, 0.5, 0.75], axis=axis, method="nearest")
    low, middle, high = bands = np.where(np.isinf(bands), np.nan, bands)
    (line,) = panel.plot(x, middle, color=colour(index), linewidth=1.4, **stroke(index))
    panel.fill_between(x, low, high, color=colour(index), alpha=0.18, linewidth=0)
    return line, bands.ravel()

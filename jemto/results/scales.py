"""Labels and axes that all plots share."""

from typing import Any

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import FixedLocator

_LETTER_WIDTH, _LINE_HEIGHT = 0.65, 1.5  # In font sizes, with some space around a label.
_USABLE = 0.85  # Of an axis, as the outermost ticks lie inside it, and the layout may yet shrink it.
_POINTS_PER_INCH = 72
_DASHES = ("-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1.5, 1, 1.5)))
_MARKERS = "os^DvPX*<>h"


def marker(index: int) -> str:
    """One of eleven shapes."""
    return _MARKERS[index % len(_MARKERS)]


def stroke(index: int) -> dict[str, Any]:
    """A line's dashes and markers, which tell 44 curves apart without their colours."""
    shift = 0.04 * (index % 5)  # So that the markers of curves that coincide do not.
    return {
        "linestyle": _DASHES[index % len(_DASHES)],
        "marker": marker(index),
        "markersize": 4,
        "markevery": (shift, 0.2),
    }


def plain(text: str, width: int = 40) -> str:
    """A user's text, shortened and safe from matplotlib's reading of $ as mathematics."""
    return (text if len(text) <= width else text[: width - 1] + "…").replace("$", r"\$")


def room_for(panel: Axes, axis: str, letters: int | None = None) -> int:
    """How many labels fit along the "x" or "y" axis: of so many `letters` end to end, or else line beside line."""
    box = panel.get_window_extent()
    font = FontProperties(size=rcParams["xtick.labelsize"] if axis == "x" else rcParams["ytick.labelsize"])
    length = (box.width if axis == "x" else box.height) * _POINTS_PER_INCH / panel.figure.dpi
    each = font.get_size_in_points() * (_LINE_HEIGHT if letters is None else _LETTER_WIDTH * letters)
    return max(int(_USABLE * length / each), 1)


def spaced(count: int, room: int) -> list[int]:
    """Evenly spaced places among `count`, and no more than there is `room` for."""
    return list(range(0, count, -(-count // room)))


def log_scale(panel: Axes, values: np.ndarray) -> None:
    """A logarithmic y axis that has a place for exact zeros. Negative values get a linear one."""
    positive = values[np.isfinite(values) & (values > 0)]
    if not len(positive) or (values < 0).any() or (positive.max() < 10 * positive.min() and (values != 0).all()):
        return
    if (values != 0).all():
        panel.set_yscale("log")
        return
    top = int(np.ceil(np.log10(positive.max())))
    bottom = max(int(np.floor(np.log10(positive.min()))), top - 40)
    stride = (top - bottom) // 5 + 1
    panel.set_yscale("symlog", linthresh=10.0**bottom, linscale=0.6 * stride)
    panel.yaxis.set_major_locator(FixedLocator([0, *10.0 ** np.arange(bottom, top + 1, stride)]))
    panel.set_ylim(-0.2 * 10.0**bottom, 10.0**top)

"""Labels and axes that all plots share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator


def plain(text: str, width: int = 40) -> str:
    """A user's text, shortened and safe from matplotlib's reading of $ as mathematics."""
    return (text if len(text) <= width else text[: width - 1] + "…").replace("$", r"\$")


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

"""Figures of a whole study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator, NullFormatter

from jemto.errors import JemtoError, real
from jemto.results.scales import log_scale, plain, stroke
from jemto.study import panels, statistics, tables
from jemto.study import scaling as growth
from jemto.study.outcomes import StudyResults

_MOST_CURVES = 24
_FAILED_AT = 1.02  # Of a panel's height.


def scaling(results: StudyResults, over: str | None = None) -> Figure:
    """Error, time and memory against a swept option or setting, with the exponents that fit the upper half.

    A point is the median of a cell's runs, and a run's error is the mean over its tasks. A cross above the panels
    marks a cell that has failed, as one does that cannot fit.

    Args:
        over: a column of the study's frame; by default "tasks" if that is swept, and else the first that is.

    Examples:
        >>> from jemto.study import plots
        >>> problem = {"name": "synthetic", "tasks": [3, 6], "dim": 2}
        >>> results = jemto.study.run_study(jemto.study.Study([problem], ["de"], seeds=1, budget=500), "growth")
        >>> plots.scaling(results, over="tasks").savefig("scaling.png")
    """
    over, curves = growth.curves(results, over)
    heading = results.name + f", the first {_MOST_CURVES} of {len(curves)} curves" * (len(curves) > _MOST_CURVES)
    curves = dict(list(curves.items())[:_MOST_CURVES])
    cells, measures = pd.concat(curves.values()), results.frame.measure.unique()
    titles = [measures[0] if len(measures) == 1 else "loss", "seconds", "memory"]
    figure, axes = panels.grid(titles, heading, plain(over), "")
    figure.set_size_inches(13, max(4.4, 0.22 * len(curves) + 1))
    numeric, handles = growth.is_numeric(cells[over]), {}
    places = {value: at for at, value in enumerate(cells[over].unique())}
    for panel, measure in zip(axes, growth.MEASURES, strict=True):
        fitted: dict[Any, tuple[float, float]] = {}
        for at, (label, own) in enumerate(curves.items()):
            x = (own[over] if numeric else own[over].map(places)).to_numpy(float)
            style: dict[str, Any] = stroke(at) | {"color": panels.colour(at), "markevery": None, "markersize": 5}
            (handles[label],) = panel.plot(x, own[measure].astype(float).replace(np.inf, np.nan), **style)
            if len(failed := x[(own.failure != "").to_numpy()]):
                _mark(panel, failed, at)
            power, start = growth.exponent(own[over], own[measure])
            fitted |= {} if np.isnan(power) else {handles[label]: (power, start)}
        _scales(panel, cells[over], cells[measure].to_numpy(float), measure, None if numeric else list(places))
        _exponents(panel, fitted)
    if (cells.failure != "").any():
        (handles["failed, or did not fit"],) = axes[0].plot([], [], "x", color="black")
    panels.legend(figure, handles, width=56)
    return figure


def _mark(panel: Axes, x: np.ndarray, index: int) -> None:
    place: dict[str, Any] = {"transform": panel.get_xaxis_transform(), "clip_on": False}
    panel.plot(x, np.full(len(x), _FAILED_AT), "x", color=panels.colour(index), markersize=7, **place)


def _scales(panel: Axes, x: pd.Series, y: np.ndarray, measure: str, names: list[object] | None) -> None:
    if names is not None:
        panel.set_xticks(range(len(names)), [plain(str(name), 16) for name in names])
    elif (x > 0).all():
        panel.set_xscale("log")
        ticks = np.unique(x.to_numpy(float))
        if ticks[-1] < 100 * ticks[0]:  # Powers of ten would be too few.
            panel.set_xticks(ticks[:: len(ticks) // 8 + 1])
        panel.xaxis.set_major_formatter(EngFormatter(sep="") if ticks[0] >= 1 else "{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
    if (known := y[np.isfinite(y)]).size and (known > 0).all():
        panel.set_yscale("log")
    else:
        log_scale(panel, y)
    if not known.size and measure != "loss":
        panel.text(0.5, 0.5, "not recorded", ha="center", transform=panel.transAxes)
    elif measure == "bytes":
        panel.yaxis.set_major_formatter(EngFormatter(unit="B"))
        panel.yaxis.set_minor_formatter(EngFormatter(unit="B") if np.ptp(np.log10(known)) < 1 else NullFormatter())
    panel.tick_params(which="minor", labelsize=8)


def _exponents(panel: Axes, fitted: dict) -> None:
    """A legend of each line's exponent, and of the value from which they are fitted."""
    if fitted:
        starts = {start for _, start in fitted.values()}
        title = f"exponent from {min(starts):,.6g}" if len(starts) == 1 else "exponent"
        labels = [f"{round(power, 2) + 0:.2f}" for power, _ in fitted.values()]
        look = {"fontsize": 8, "title_fontsize": 8, "frameon": False, "handlelength": 3, "ncols": 1 + len(fitted) // 9}
        panel.legend(list(fitted), labels, title=title, **look)


def ranks(results: StudyResults, *, weigh: str | None = None, alpha: float = 0.05) -> Figure:
    """The methods' average ranks, with bars that join those within Nemenyi's critical difference (Demšar 2006).

    Args:
        weigh: as in `tables.study_tables`.

    Examples:
        >>> from jemto.study import plots
        >>> problem = {"name": "synthetic", "tasks": 3, "dim": 2}
        >>> study = jemto.study.Study([problem], ["de", "mfea"], seeds=3, budget=500)
        >>> plots.ranks(jemto.study.run_study(study, "comparison")).savefig("ranks.png")
    """
    if not isinstance(results, StudyResults) or not results.results:
        raise JemtoError("ranks takes a whole study with results, as run_study and load_study give it, or its folder")
    weigh = tables.weighing(results, weigh)
    frame = tables.ranked_rows(results, weigh)
    gap = statistics.critical_difference(frame, results.resolution, weigh, real("alpha", alpha, 1e-6, 0.5))
    average = statistics.friedman(frame, results.resolution, weigh=weigh)[0].sort_values(kind="stable")
    values, count = average.to_numpy(), len(average)
    # The last method within reach of each. A bar that the one before it covers is left out.
    reach = np.searchsorted(values, values + gap) - 1
    bars = [(first, last) for first, last in enumerate(reach) if last > max(first, reach[first - 1] if first else 0)]
    left, above = -(-count // 2), 0.4 * len(bars) + 0.8

    figure = Figure(figsize=(9, 1.7 + 0.25 * (left + above)), layout="constrained")
    figure.suptitle(plain(results.name, 90), x=0.01, ha="left", fontsize=11, fontweight="bold")
    panel = figure.add_subplot()
    for at, (label, rank) in enumerate(average.items()):
        row, edge, side = (at, 1, -1) if at < left else (count - 1 - at, count, 1)
        panel.plot([rank, rank, edge], [0, above + row, above + row], color="black", linewidth=0.8, clip_on=False)
        panel.annotate(
            f"{plain(str(label))} ({rank:.2f})",
            (edge, above + row),
            (4 * side, 0),
            textcoords="offset points",
            ha="right" if side < 0 else "left",
            va="center",
            fontsize=9,
        )
    for at, (first, last) in enumerate(bars):
        panel.plot(values[[first, last]], [0.4 * at + 0.4] * 2, color="C3", linewidth=3.5, clip_on=False)
    panel.set(xlim=(1, count), ylim=(above + left - 0.5, 0), yticks=[])
    panel.set_title(f"average rank over {weigh}; critical difference {gap:.2f} at {alpha:g}", fontsize=10)
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.xaxis.tick_top()
    panel.spines[["left", "right", "bottom"]].set_visible(False)
    return figure

"""One picture of one result. `jemto.study.plots` compares several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import EngFormatter

from jemto.errors import JemtoError, lookup, whole
from jemto.results.columns import variable_columns
from jemto.results.scales import log_scale, marker, plain, room_for, spaced, stroke

_MOST_CURVES = 10  # More tasks than this are pooled, or sampled.
_MOST_POINTS = 20_000
_MOST_VARIABLES = 4


def plot(result: Any, kind: str | None, tasks: Sequence[int] | None, variable: str | None, ax: Axes | None) -> Axes:
    """See `Result.plot`."""
    count, kinds = len(result.names), {"convergence": _convergence, "front": _fronts, "solutions": _solutions}
    mapped = result.atlas is not None and (count > _MOST_CURVES or variable is not None)
    suited = "front" if result.front_f is not None else "solutions" if mapped else "convergence"
    kind = suited if kind is None else lookup("kind", kind, kinds)
    if (kind == "front") != (result.front_f is not None):
        raise JemtoError(f'kind="{kind}" does not suit tasks with this number of objectives; "{suited}" does')
    if (kind == "solutions" or variable is not None) and result.atlas is None:
        raise JemtoError("solutions are drawn over the tasks' descriptors, and this problem was given none")
    chosen = (
        np.arange(count)
        if tasks is None
        else np.array([whole("task", own, 0, count - 1) for own in np.ravel(tasks)], int)
    )
    if not len(chosen):
        raise JemtoError("tasks is empty; choose at least one to draw")
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    kinds[kind](ax, result, chosen, variable)
    ax.set_title(plain(f"{result.algorithm} on {result.problem}", 60))
    return ax


def _sample(tasks: np.ndarray, most: int) -> np.ndarray:
    return tasks if len(tasks) <= most else tasks[np.linspace(0, len(tasks) - 1, most).astype(int)]


def _legend(ax: Axes, handles: list[Any], labels: list[str]) -> None:
    ax.legend(handles, [" " + plain(label, 24) for label in labels], frameon=False)  # A leading _ would hide an entry.


def _convergence(ax: Axes, result: Any, tasks: np.ndarray, _: str | None) -> None:
    """A curve for each of a few tasks, or one for all; with a band between the quartiles of their seeds and tasks."""
    history, pooled, tasks = result.history, len(tasks) > _MOST_CURVES, _sample(tasks, _MOST_POINTS)
    values, spent = (
        own[..., tasks].reshape(-1, own.shape[-2], len(tasks)) for own in (history.best_f, history.evaluations)
    )
    sign, known = np.where(result.maximize[tasks], -1, 1), np.isfinite(result.optimum[tasks]).all()
    values = np.maximum(sign * (values - result.optimum[tasks]), 0) if known else values
    missing = np.isnan(values) | (
        False if history.violation is None else history.violation[..., tasks].reshape(values.shape) > 0
    )
    values, drawn = np.where(missing, np.inf if known else sign * np.inf, values), []
    lines: list[Any] = []
    for group in [slice(None)] if pooled else [slice(at, at + 1) for at in range(len(tasks))]:
        bands = np.quantile(values[..., group], [0.25, 0.5, 0.75], axis=(0, 2), method="nearest")
        bands, x = np.where(np.isinf(bands), np.nan, bands), np.median(spent[..., group], axis=(0, 2))
        lines += ax.plot(x, bands[1], **stroke(len(lines)))
        ax.fill_between(x, bands[0], bands[2], color=lines[-1].get_color(), alpha=0.2, linewidth=0)
        drawn.append(bands.ravel())
    log_scale(ax, np.concatenate(drawn))
    ax.set(xlabel="evaluations a task", ylabel="error" if known else "best value")
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    if len(result.names) > 1:
        _legend(ax, lines, ["median and quartiles"] if pooled else [result.names[task] for task in tasks])


def _fronts(ax: Axes, result: Any, tasks: np.ndarray, _: str | None) -> None:
    """Of the first seed: a scatter for two objectives, and parallel coordinates for more."""
    tasks = _sample(tasks, _MOST_CURVES)
    fronts = [result.front(task)[0] for task in tasks]
    if max(front.shape[1] for front in fronts) == 2:
        handles: list[Any] = [ax.scatter(f[:, 0], f[:, 1], s=12, marker=marker(at)) for at, f in enumerate(fronts)]
        ax.set(xlabel="objective 1", ylabel="objective 2")
    else:
        most, handles = result.front_f.shape[-1], []
        padded = [np.pad(own, [(0, 0), (0, most - own.shape[1])], constant_values=np.nan) for own in fronts]
        least, greatest = (end.reduce(np.vstack(padded), initial=np.nan) for end in (np.fmin, np.fmax))
        for at, front in enumerate(padded):
            scaled = (front - least) / np.where(greatest > least, greatest - least, 1)
            dashes = stroke(at)["linestyle"]
            ax.plot(range(most), scaled.T, color=f"C{at}", alpha=0.4, linewidth=0.7, linestyle=dashes)
            handles += ax.plot([], [], color=f"C{at}", linestyle=dashes)
        _label_objectives(ax, [f"{low:.3g} to {high:.3g}" for low, high in zip(least, greatest, strict=True)])
    if len(result.names) > 1:
        _legend(ax, handles, [result.names[task] for task in tasks])


def _label_objectives(ax: Axes, ranges: list[str]) -> None:
    """Each with its range: level if they all fit, else upright, and of very many only some."""
    ax.set_ylabel("share of the range")
    level = [f"objective {at + 1}\n{text}" for at, text in enumerate(ranges)]
    if room_for(ax, "x", max(len(line) for label in level for line in label.splitlines())) >= len(ranges):
        ax.set_xticks(range(len(ranges)), level)
        return
    shown = spaced(len(ranges), room_for(ax, "x"))
    ax.set_xticks(shown, [f"{at + 1}: {ranges[at]}" for at in shown], rotation=90)
    ax.set_xlabel("objective")


def _solutions(ax: Axes, result: Any, tasks: np.ndarray, variable: str | None) -> None:
    """The first seed's feasible solutions: over one descriptor the first variables, and over more one as a colour."""
    best_x, feasible = (own[0] if result.seeds.ndim else own for own in (result.best_x, result.feasible))
    tasks = _sample(tasks[feasible[tasks]], _MOST_POINTS)
    if not len(tasks):
        raise JemtoError('no task has a feasible solution to draw; kind="convergence" shows the search')
    descriptors = result.atlas.descriptors[tasks]
    columns = variable_columns(result, tasks, best_x[tasks], None if variable else _MOST_VARIABLES)
    names = list(columns)[:_MOST_VARIABLES] if variable is None else [lookup("variable", variable, columns)]
    labels = [f"descriptor {at + 1}" for at in range(2)] if result.atlas.names is None else result.atlas.names.tolist()
    ax.set_xlabel(plain(labels[0]))
    if descriptors.shape[1] == 1:
        handles = [ax.scatter(descriptors[:, 0], _coded(columns[name])[0], s=10) for name in names]
        if len(names) > 1:
            _legend(ax, handles, names)
        ax.set_ylabel(plain(names[0]) if len(names) == 1 else "solution")
        if len(names) == 1 and (options := _coded(columns[names[0]])[1]):
            shown = spaced(len(options), room_for(ax, "y"))
            ax.set_yticks(shown, [options[at] for at in shown])
        return
    values, options = _coded(columns[names[0]])
    dots = ax.scatter(descriptors[:, 0], descriptors[:, 1], c=values, s=10)
    ax.set_ylabel(plain(labels[1]))
    bar = ax.figure.colorbar(dots, ax=ax, label=plain(names[0]))
    if options:
        shown = spaced(len(options), room_for(ax, "y"))
        bar.set_ticks(shown, labels=[options[at] for at in shown])


def _coded(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Numbers as they are; or a choice's options as their places in a list of labels."""
    if values.dtype.kind in "fiu":
        return values, []
    labels, places = np.unique(list(map(str, values)), return_inverse=True)
    return places, [plain(label, 20) for label in labels]

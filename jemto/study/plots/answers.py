"""Figures of what several methods have found on one problem."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from jemto.errors import JemtoError
from jemto.results.result import Result
from jemto.results.scales import log_scale, marker, room_for, spaced, stroke
from jemto.study import panels
from jemto.study.frames import by_method, igd_over_time, reference_front
from jemto.study.panels import Tasks

_NUMBER_LETTERS = 2  # Of an objective's number.


def convergence(results: Result | Mapping[str, Result], tasks: Tasks = None) -> Figure:
    """The median best against evaluations, with a band between the quartiles. Takes one problem's results by label.

    Examples:
        >>> from jemto.study import plots
        >>> problem = jemto.get_problem("synthetic", tasks=3, dim=2)
        >>> results = {name: jemto.minimize(problem, name, budget=500, seeds=3) for name in ("de", "mfea")}
        >>> plots.convergence(results).savefig("convergence.png")
    """
    labelled = by_method(results)
    first = next(iter(labelled.values()))
    if first.front_f is not None:
        raise JemtoError("tasks with several objectives have no single best to follow; plot their fronts")
    pooled = tasks is None and len(first.names) > panels.MAX_PANELS
    groups = [list(range(len(first.names)))] if pooled else [[k] for k in panels.chosen_tasks(first, tasks)]
    known, sign = np.isfinite(first.optimum), np.where(first.maximize, -1, 1)
    # Unlike tasks share an axis only as gaps; without an optimum, from the best that any run found.
    best_seen = sign * np.fmin.reduce(np.concatenate([sign * result.best_f for result in labelled.values()]))
    origin = np.where(known, first.optimum, best_seen)
    titles = [f"all {len(first.names):,} tasks"] if pooled else [first.names[k] for (k,) in groups]
    y_label = (
        "error"
        if known.all()
        else "gap to the best known"
        if pooled
        else "error or best value"
        if known.any()
        else "best value"
    )
    figure, axes = panels.grid(titles, first.problem, "evaluations a task", y_label)
    handles: dict[str, object] = {}
    for panel, group in zip(axes, groups, strict=True):
        drawn = []
        for i, (label, result) in enumerate(labelled.items()):
            history = result.history
            values = np.maximum(sign * (history.best_f - origin), 0) if pooled or known[group[0]] else history.best_f
            values = values if history.violation is None else np.where(history.violation > 0, np.nan, values)
            values = np.where(np.isnan(values), np.inf, values)[..., group]
            spent = np.median(history.evaluations[..., group], axis=(0, 2))
            handles[label], bands = panels.quartiles(panel, spent, values, (0, 2), i)
            drawn.append(bands)
        log_scale(panel, np.concatenate(drawn))
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    panels.legend(figure, handles)
    return figure


def front(results: Result | Mapping[str, Result], tasks: Tasks = None) -> Figure:
    """The first seed's Pareto fronts: a scatter for two objectives, parallel coordinates for more.

    Examples:
        >>> from jemto.study import plots
        >>> task = jemto.Task(lambda x: jnp.stack([x[0], 1 - x[0] + x[1]]), [0, 0], 1)
        >>> result = jemto.minimize(task, "de", budget=5_000)
        >>> plots.front(result).savefig("front.png")
    """
    labelled = by_method(results)
    first = next(iter(labelled.values()))
    chosen = panels.chosen_tasks(first, tasks)
    counts = {first.front(task)[0].shape[1] for task in chosen}
    labels = ("objective 1", "objective 2") if counts == {2} else ("" if 2 in counts else "objective", "value")
    figure, axes = panels.grid([first.names[k] for k in chosen], first.problem, *labels)
    handles: dict[str, object] = {}
    for panel, task in zip(axes, chosen, strict=True):
        for i, (label, result) in enumerate(labelled.items()):
            values = result.front(task)[0]
            if (objectives := values.shape[1]) == 2:
                handles[label] = panel.scatter(
                    values[:, 0], values[:, 1], s=12, marker=marker(i), color=panels.colour(i), alpha=0.8, linewidth=0
                )
            elif len(values):
                handles[label] = panel.plot(
                    range(1, objectives + 1),
                    values.T,
                    color=panels.colour(i),
                    alpha=0.4,
                    linewidth=0.7,
                    linestyle=stroke(i)["linestyle"],
                )[0]
                panel.set_xticks([at + 1 for at in spaced(objectives, room_for(panel, "x", _NUMBER_LETTERS))])
    panels.legend(figure, handles)
    return figure


def igd(results: Result | Mapping[str, Result], tasks: Tasks = None) -> Figure:
    """The median IGD against evaluations, with its quartiles: to the true front, or else to the best of all runs.

    Examples:
        >>> from jemto.study import plots
        >>> task = jemto.Task(lambda x: jnp.stack([x[0], 1 - x[0] + x[1]]), [0, 0], 1)
        >>> result = jemto.minimize(task, "de", budget=5_000)
        >>> plots.igd(result).savefig("igd.png")
    """
    labelled = by_method(results)
    first = next(iter(labelled.values()))
    if first.front_f is None:
        raise JemtoError("IGD needs tasks with several objectives; plot their convergence")
    chosen = panels.chosen_tasks(first, tasks)
    figure, axes = panels.grid([first.names[k] for k in chosen], first.problem, "evaluations a task", "IGD")
    handles: dict[str, object] = {}
    for panel, task in zip(axes, chosen, strict=True):
        reference, drawn = reference_front(labelled, task), []
        for i, (label, result) in enumerate(labelled.items()):
            spent = np.median(result.history.evaluations[:, result.history.learned_at, task], 0)
            handles[label], bands = panels.quartiles(panel, spent, igd_over_time(result, task, reference), 0, i)
            drawn.append(bands)
        log_scale(panel, np.concatenate(drawn))
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    panels.legend(figure, handles)
    return figure

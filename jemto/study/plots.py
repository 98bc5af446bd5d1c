"""Figures of results. Each function returns a matplotlib Figure; call its `savefig`.

`tasks` chooses panels by index. By default few tasks get a panel each, and many are summarised or sampled.
"""

from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator
from scipy import sparse

from jemto.errors import JemtoError
from jemto.results.result import Result
from jemto.results.scales import log_scale, plain, room_for, spaced
from jemto.study import panels
from jemto.study.frames import by_method, igd_over_time, reference_front
from jemto.transfer.das import crossover_probability

Tasks = Sequence[int] | None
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


def _pairwise(result: Result) -> tuple[Result, str, np.ndarray, np.ndarray]:
    """The result with a seed axis, the name of what it learned about pairs, and (S, T, K, L) sources and values."""
    result = next(iter(by_method(result).values()))
    if not result.history.pairwise:
        raise JemtoError(f"{result.algorithm} records nothing about pairs of tasks, so there is no transfer to draw")
    name = result.history.pairwise[0]
    return result, name, result.history.learned["source"], result.history.learned[name]


def _mean_links(source: np.ndarray, values: np.ndarray) -> sparse.csr_array:
    """(K, K) the average over runs and records, without each task's link to itself."""
    count = source.shape[2]
    rows = np.broadcast_to(np.arange(count)[:, None], source.shape)
    other = source != rows
    return sparse.csr_array(
        (values[other] / np.prod(source.shape[:2]), (rows[other], source[other])), shape=(count, count)
    )


def transfer(result: Result, tasks: Tasks = None) -> Figure:
    """Who learns from whom, averaged over the run. Very many tasks are reordered to bring partners together.

    Examples:
        >>> from jemto.study import plots
        >>> result = jemto.minimize(jemto.get_problem("synthetic", tasks=3, dim=2), "sm-mfea-das", budget=500)
        >>> plots.transfer(result).savefig("transfer.png")
    """
    result, name, source, values = _pairwise(result)
    links = _mean_links(source, values)
    order = np.arange(links.shape[0]) if tasks is None else np.array(panels.chosen_tasks(result, tasks))
    count, title = len(order), f"mean {name}"
    if count > 100:
        strongest = sparse.csr_array((np.ones(count), (order, links.argmax(1))), shape=links.shape)
        order = sparse.csgraph.reverse_cuthill_mckee((strongest + strongest.T).tocsr(), symmetric_mode=True)
        title += ", with tasks ordered by their strongest source and averaged in blocks"
    bins = min(count, 100)
    blocks = sparse.csr_array((np.ones(count), (np.arange(count) * bins // count, order)), shape=(bins, links.shape[0]))
    image = (blocks @ links @ blocks.T).toarray() / np.outer(blocks.sum(1), blocks.sum(1))
    if bins == count:
        np.fill_diagonal(image, np.nan)
    figure, (panel,) = panels.grid([""], f"{result.algorithm} on {result.problem}", "source", "receiver")
    figure.set_size_inches(7.5, 6.4)
    panel.set_title(title, fontsize=10)
    figure.colorbar(
        panel.imshow(image, cmap="viridis", vmin=0, extent=(-0.5, count - 0.5, count - 0.5, -0.5), aspect="auto")
    )
    if count <= 20:
        labels = [plain(result.names[k], 18) for k in order]
        panel.set_xticks(range(count), labels, rotation=45, ha="right")
        panel.set_yticks(range(count), labels)
    return figure


def smp(result: Result, tasks: Tasks = None) -> Figure:
    """Each task's sources over time, stacked. Also draws the rmp, counts or credit of other methods.

    Examples:
        >>> from jemto.study import plots
        >>> result = jemto.minimize(jemto.get_problem("synthetic", tasks=3, dim=2), "sm-mfea-das", budget=500)
        >>> plots.smp(result).savefig("smp.png")
    """
    result, name, source, values = _pairwise(result)
    chosen, history, count = panels.chosen_tasks(result, tasks), result.history, len(result.names)
    few = count <= panels.MAX_PANELS
    figure, axes = panels.grid(
        [result.names[k] for k in chosen], f"{result.algorithm} on {result.problem}", "evaluations a task", name
    )
    handles: dict[str, object] = {}
    for panel, task in zip(axes, chosen, strict=True):
        over_time = np.zeros((count, source.shape[1]))
        np.add.at(
            over_time, (source[:, :, task], np.arange(source.shape[1])[:, None]), values[:, :, task] / len(source)
        )
        others = [k for k in (range(count) if few else np.argsort(-over_time.sum(1))) if k != task]
        named = others if few else others[:5]
        layers = [
            (result.names[k] if few else f"source ranked {i + 1}", panels.colour(k if few else i), over_time[k])
            for i, k in enumerate(named)
        ]
        layers += [] if few else [("other sources", panels.colour(15), over_time[others[5:]].sum(0))]
        if "mutation" in history.learned:
            layers += [
                ("own task", np.full(3, 0.82), over_time[task]),
                ("mutation", np.full(3, 0.93), history.learned["mutation"][:, :, task].mean(0)),
            ]
        spent = np.median(history.evaluations[:, history.learned_at, task], 0)
        if len(spent) == 1:
            spent, layers = (
                np.array([0.95, 1]) * spent,
                [(label, shade, np.repeat(own, 2)) for label, shade, own in layers],
            )
        if layers:
            labels, shades, heights = zip(*layers, strict=True)
            handles |= zip(labels, panel.stackplot(spent, heights, colors=shades), strict=True)
        panel.margins(0)
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    place = {label: k for k, label in enumerate(result.names)}
    panels.legend(figure, dict(sorted(handles.items(), key=lambda item: place.get(item[0], count))))
    return figure


def pcd(result: Result, tasks: Tasks = None) -> Figure:
    """DaS's crossover probability for each gene and source, averaged over the first seed's run.

    Examples:
        >>> from jemto.study import plots
        >>> result = jemto.minimize(jemto.get_problem("synthetic", tasks=3, dim=2), "sm-mfea-das", budget=500)
        >>> plots.pcd(result).savefig("pcd.png")
    """
    result = next(iter(by_method(result).values()))
    learned, count = result.history.learned, len(result.names)
    if "variance" not in learned:
        raise JemtoError(f"this run of {result.algorithm} has no PCD; run it with das=true")
    chosen, shown = panels.chosen_tasks(result, tasks), min(count, panels.MAX_PANELS)
    links = (
        _mean_links(*_pairwise(result)[2:])
        if count > shown and result.history.pairwise
        else sparse.csr_array((count, count))
    )
    figure, axes = panels.grid(
        [result.names[k] for k in chosen], f"{result.algorithm} on {result.problem}", "gene", "source"
    )
    for panel, task in zip(axes, chosen, strict=True):
        sources = np.argsort(-links[[task]].toarray()[0], kind="stable")[:shown]
        mean, variance = (learned[key][0][:, [task, *sources]] for key in ("mean", "variance"))
        with jax.enable_x64(True):
            table = jax.numpy.tile(jax.numpy.arange(1, shown + 1), (shown + 1, 1))
            over_time = jax.vmap(crossover_probability, (0, 0, None, None))(
                mean, variance, table, result.settings["das_rate"]
            )
        image = panel.imshow(
            np.asarray(over_time)[:, 0].mean(0), cmap="magma", vmin=0, vmax=1, aspect="auto", interpolation="nearest"
        )
        panel.set_yticks(range(shown), [plain(result.names[k], 14) for k in sources], fontsize=7)
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    figure.colorbar(image, ax=axes, label="PCD", shrink=0.8)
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
                    values[:, 0], values[:, 1], s=9, color=panels.colour(i), alpha=0.8, linewidth=0
                )
            elif len(values):
                handles[label] = panel.plot(
                    range(1, objectives + 1), values.T, color=panels.colour(i), alpha=0.4, linewidth=0.7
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


KINDS: dict[str, Callable[..., Figure]] = {
    plot.__name__: plot for plot in (convergence, transfer, smp, pcd, front, igd)
}

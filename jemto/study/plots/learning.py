"""Figures of what one method has learned during its runs."""

import jax
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator
from scipy import sparse

from jemto.errors import JemtoError, lookup
from jemto.results.result import Result
from jemto.results.scales import plain
from jemto.study import clusters, panels
from jemto.study.frames import by_method
from jemto.study.panels import Tasks
from jemto.transfer.das import crossover_probability

_MOST_BLOCKS = 100
_MOST_LINES = 10


def learned(result: Result, tasks: Tasks = None, *, quantity: str | None = None) -> Figure:
    """Anything in `history.learned` over time: the median over the seeds, with a band between the quartiles.

    Args:
        quantity: its name, if there are several. One with several values a task gets a curve for each of the first
            ten, and one that relates a task to its sources is drawn as by `smp`.

    Examples:
        >>> from jemto.study import plots
        >>> result = jemto.minimize(jemto.get_problem("synthetic", tasks=3, dim=2), "mfea-oc", budget=500)
        >>> plots.learned(result, quantity="entropy").savefig("entropy.png")
    """
    result = next(iter(by_method(result).values()))
    history = result.history
    known = [name for name in history.learned if name not in ("source", "objectives")]
    if not known:
        raise JemtoError(f"{result.algorithm} reports nothing that it has learned, so there is nothing to draw")
    if quantity is None and len(known) > 1:
        raise JemtoError(f"{result.algorithm} reports several things; choose a quantity: {', '.join(known)}")
    name = lookup("quantity", quantity or known[0], known)
    if name in history.pairwise and history.learned[name].shape[-1] > 1:
        return smp(result, tasks, quantity=name)
    values = history.learned[name].astype(float).reshape(*history.learned[name].shape[:3], -1)
    chosen, heading = panels.chosen_tasks(result, tasks), f"{result.algorithm} on {result.problem}"
    figure, axes = panels.grid([result.names[k] for k in chosen], heading, "evaluations a task", plain(name))
    handles = {}
    for panel, task in zip(axes, chosen, strict=True):
        spent = np.median(history.evaluations[:, history.learned_at, task], 0)
        for at in range(min(values.shape[3], _MOST_LINES)):
            handles[f"{name}[{at}]"] = panels.quartiles(panel, spent, values[:, :, task, at], 0, at)[0]
        panel.xaxis.set_major_formatter(EngFormatter(sep=""))
    if len(handles) > 1:
        panels.legend(figure, handles)
    return figure


def _pairwise(result: Result, quantity: str | None = None) -> tuple[Result, str, np.ndarray, np.ndarray]:
    """The result with a seed axis, the name of what it learned about pairs, and (S, T, K, L) sources and values."""
    result = next(iter(by_method(result).values()))
    if not result.history.pairwise:
        raise JemtoError(f"{result.algorithm} records nothing about pairs of tasks, so there is no transfer to draw")
    name = lookup("quantity", quantity or result.history.pairwise[0], result.history.pairwise)
    return result, name, result.history.learned["source"], result.history.learned[name]


def _mean_links(source: np.ndarray, values: np.ndarray) -> sparse.csr_array:
    """(K, K) the average over runs and records, without each task's link to itself."""
    count = source.shape[2]
    rows = np.broadcast_to(np.arange(count)[:, None], source.shape)
    other = source != rows
    return sparse.csr_array(
        (values[other] / np.prod(source.shape[:2]), (rows[other], source[other])), shape=(count, count)
    )


def transfer(result: Result, tasks: Tasks = None, *, quantity: str | None = None) -> Figure:
    """Who learns from whom, averaged over the run. Very many tasks are reordered to show their clusters.

    Args:
        quantity: one of `history.pairwise`; by default the first.

    Examples:
        >>> from jemto.study import plots
        >>> result = jemto.minimize(jemto.get_problem("synthetic", tasks=3, dim=2), "sm-mfea-das", budget=500)
        >>> plots.transfer(result).savefig("transfer.png")
    """
    result, name, source, values = _pairwise(result, quantity)
    links = _mean_links(source, values)
    order = np.arange(links.shape[0]) if tasks is None else np.array(panels.chosen_tasks(result, tasks))
    count, title = len(order), f"mean {name}"
    if count > _MOST_BLOCKS:
        order = clusters.order(links)
        title += ", with tasks ordered by cluster and averaged in blocks"
    bins = min(count, _MOST_BLOCKS)
    blocks = sparse.csr_array((np.ones(count), (np.arange(count) * bins // count, order)), shape=(bins, links.shape[0]))
    image = (blocks @ links @ blocks.T).toarray() / np.outer(blocks.sum(1), blocks.sum(1))
    if bins == count:
        np.fill_diagonal(image, np.nan)
    figure, (panel,) = panels.grid([""], f"{result.algorithm} on {result.problem}", "source", "receiver")
    figure.set_size_inches(7.5, 6.4)
    panel.set_title(title, fontsize=10)
    # A few strong blocks would leave all the others dark.
    top = None if bins == count else np.quantile(image[image > 0], 0.95) if image.any() else 1
    extent = -0.5, count - 0.5, count - 0.5, -0.5
    shown = panel.imshow(image, cmap="viridis", vmin=0, vmax=top, extent=extent, aspect="auto")
    figure.colorbar(shown, extend="neither" if top is None else "max")
    if count <= 20:
        labels = [plain(result.names[k], 18) for k in order]
        panel.set_xticks(range(count), labels, rotation=45, ha="right")
        panel.set_yticks(range(count), labels)
    return figure


def smp(result: Result, tasks: Tasks = None, *, quantity: str | None = None) -> Figure:
    """Each task's sources over time, stacked. Also draws the rmp, counts or credit of other methods.

    Args:
        quantity: one of `history.pairwise`; by default the first.

    Examples:
        >>> from jemto.study import plots
        >>> result = jemto.minimize(jemto.get_problem("synthetic", tasks=3, dim=2), "sm-mfea-das", budget=500)
        >>> plots.smp(result).savefig("smp.png")
    """
    result, name, source, values = _pairwise(result, quantity)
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

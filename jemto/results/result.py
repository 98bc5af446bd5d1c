"""What a run found."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jemto.data import stored_labels
from jemto.data.labels import Known
from jemto.errors import JemtoError, whole
from jemto.results import columns, display, fronts
from jemto.results.prediction import Predictor
from jemto.space import stored
from jemto.space.structure import Space
from jemto.system import archive
from jemto.system.files import as_path

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes

_UNPAIRED = ("source", "mean", "variance", "objectives")


@dataclass(frozen=True, eq=False)
class History:
    """T records spread evenly over a run. With `seeds=`, every array but `learned_at` has a leading seed axis.

    Attributes:
        evaluations: (T, K) spent by each record.
        best_f: (T, K) the best values by then.
        violation: (T, K) of the best point, or None without constraints.
        learned: what the method had learned. Arrays are (T', K), or (T', K, L) for the tasks named in
            `learned["source"]`. Methods with DaS add each gene's "mean" and "variance", (T', K, D). With
            several objectives, "objectives" holds the members' values, (T', K, N, M), and NaN for infeasible ones.
        learned_at: (T',) the records at which `learned` was taken.

    Examples:
        >>> result = jemto.minimize(jemto.get_problem("synthetic", tasks=3, dim=2), "de", budget=500)
        >>> result.history.evaluations[-1].tolist()
        [500, 500, 500]
    """

    evaluations: np.ndarray
    best_f: np.ndarray
    violation: np.ndarray | None
    learned: dict[str, np.ndarray]
    learned_at: np.ndarray

    @property
    def pairwise(self) -> list[str]:
        """Names in `learned` of the quantities that relate a task to its sources."""
        paired = (name for name, values in self.learned.items() if values.ndim > self.evaluations.ndim)
        return [name for name in paired if name not in _UNPAIRED and "source" in self.learned]

    def matrix(self, name: str | None = None, record: int = -1) -> np.ndarray:
        """A pairwise quantity at one of the T' records, as (K, K): the row learns from the column."""
        name = name or next(iter(self.pairwise), None)
        if name not in self.pairwise:
            raise JemtoError(f"this run recorded no such pairwise quantity; it has {self.pairwise or 'none'}")
        source, values = (self.learned[key][..., record, :, :] for key in ("source", name))
        dense = np.zeros(source.shape[:-1] + source.shape[-2:-1])
        np.add.at(dense, (*np.indices(source.shape)[:-1], source), values)
        return dense


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """One run, or with `seeds=` several: then the attributes that differ between runs gain an axis.

    Attributes:
        best_f: (K,) best values; NaN for a task that never returned a finite one. With M objectives,
            (K, M): the best of each alone, and NaN for one that a task does not have.
        best_x: (K, D), or (K, M, D), in each task's own units; NaN for a gene that it does not read. A choice
            is its option's index.
        evaluations: (K,) spent.
        violation: (K,) total constraint violation at `best_x`, or None without constraints.
        front_f: (K, N, M) the values of the non-dominated feasible points, padded with NaN; None with one objective.
        front_x: (K, N, D) those points.
        seeds: the seed of each run.
        names: of the K tasks.
        dims: (K,) how many variables each task has.
        optimum: (K,) the best possible values, NaN where unknown.
        maximize: (K,) which tasks seek the largest value, or (K, M) if their objectives differ in that.
        budget: (K,) the evaluations that each task was allowed.
        problem: its name.
        algorithm: the method's name.
        settings: the method's, by name.
        dtype: the name of the run's float type.
        versions: of jemto and the libraries that it ran on.
        seconds: wall time spent running, without compiling.
        compile_seconds: wall time spent compiling.
        complete: false if the run was stopped before every task had finished.
        revisions: of the method. There are several if runs were begun in one release and ended in another.
        failures: (K,) calls that raised and were skipped.
        spaces: each task's structure, for `solution`; empty if all have plain bounds.
        standard_error: (K,) of `best_f`, if a task is noisy. It is NaN where `best_f` is a single lucky value.
        converged: (K,) whether each task has converged, which only a fit or a run with `early_stop` looks at.
        atlas: the descriptors and bounds that `predict` needs; None for a problem without descriptors.
        stopped_by: what has ended a run that is not `complete`, in words; see `message`.
        target: (K,) the values at which tasks were to stop, NaN for one without; None if the run had none.
        labels: the pandas Index of a family's data, such as its groups' keys; None if they had no labels.
        own_seconds: the time of each run alone, though several may have run side by side. It is empty, or NaN, for
            runs that an earlier release stored.
        device_bytes: what one run needs on its device, by XLA's plan; None if an earlier release stored it.

    Examples:
        >>> result = jemto.minimize(jemto.get_problem("synthetic", tasks=3, dim=2), "de", budget=500)
        >>> result.best_x.shape, result.message
        ((3, 2), 'every task spent its budget')
        >>> result.save("run.npz")
        >>> jemto.Result.load("run.npz").to_frame().evaluations.tolist()
        [500, 500, 500]
    """

    best_f: np.ndarray
    best_x: np.ndarray
    evaluations: np.ndarray
    violation: np.ndarray | None
    front_f: np.ndarray | None
    front_x: np.ndarray | None
    seeds: np.ndarray
    history: History
    names: tuple[str, ...]
    dims: np.ndarray
    optimum: np.ndarray
    maximize: np.ndarray
    budget: np.ndarray
    problem: str
    algorithm: str
    settings: dict[str, Any]
    dtype: str
    versions: dict[str, str]
    seconds: float
    compile_seconds: float
    complete: bool
    revisions: tuple[int, ...] = (1,)
    failures: np.ndarray = None  # type: ignore[assignment]
    spaces: tuple[Space | None, ...] = ()
    standard_error: np.ndarray | None = None
    atlas: Predictor | None = None
    converged: np.ndarray = None  # type: ignore[assignment]
    stopped_by: str | None = None
    target: np.ndarray | None = None
    labels: Any = None
    own_seconds: tuple[float, ...] = ()
    device_bytes: int | None = None

    def __post_init__(self) -> None:
        if self.failures is None:
            vars(self)["failures"] = np.zeros_like(self.evaluations)
        if self.converged is None:
            vars(self)["converged"] = np.zeros(self.evaluations.shape, bool)

    @property
    def found(self) -> np.ndarray:
        """Whether each task returned a finite value at all; shaped like `evaluations`."""
        return np.isfinite(self.best_f).reshape(*self.evaluations.shape, -1)[..., 0]

    @property
    def feasible(self) -> np.ndarray:
        """Whether each task found a point with a finite value that meets its constraints; shaped like `found`."""
        return self.found if self.violation is None else self.found & (self.violation == 0)

    @property
    def error(self) -> np.ndarray:
        """How far `best_f` falls short of the known optimum; NaN where there is none."""
        if self.front_f is not None:
            return np.full(self.evaluations.shape, np.nan)
        return np.where(self.maximize, self.optimum - self.best_f, self.best_f - self.optimum)

    @property
    def message(self) -> str:
        """Why the run ended, in words."""
        return display.message(self)

    @property
    def _reached_target(self) -> np.ndarray:
        if self.target is None:
            return np.zeros_like(self.found)
        return self.feasible & np.where(self.maximize, self.best_f >= self.target, self.best_f <= self.target)

    def to_frame(self) -> "pandas.DataFrame":
        """A table with a row for each task and seed: its name, `best_f` and the like, and each variable by name.

        The keys of groups, or a named index of the data, get columns of their own, by which it joins to the data.
        With several objectives there is a row for each point of each front, with its values as "f[0]", "f[1]" and
        so on. A variable whose name is taken, such as "task", becomes "x.task", and such a key "key.task".
        """
        return columns.to_frame(self)

    def plot(
        self,
        kind: str | None = None,
        *,
        tasks: Sequence[int] | None = None,
        variable: str | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the result with matplotlib, and return the axes.

        Args:
            kind: "convergence", "front", or the "solutions" over the first two descriptors. By default the fronts
                with several objectives, the solutions of more than ten tasks with descriptors, and else convergence.
            tasks: which to draw, by index. Of more than ten, curves are pooled and fronts are sampled.
            variable: the one to show of the solutions, by its name in `variables`.
            ax: to draw on, in place of a new figure.
        """
        from jemto.results import drawing

        return drawing.plot(self, kind, tasks, variable, ax)

    def solution(self, task: int = 0, like: Any = None) -> Any:
        """One task's `best_x` in the structure of its space, or else without padding.

        Args:
            like: a pytree to fill, such as the guess. A loaded result needs it to restore a custom
                class, and without it gives nested dicts.
        """
        return self._structured(task, np.take(self.best_x, task, self.seeds.ndim), like)

    def variables(self, task: int = 0) -> dict[str, Any]:
        """One task's `best_x` by the names of its single variables, such as "rate" or "w[0,1]"."""
        x, space = np.take(self.best_x, task, self.seeds.ndim), self.spaces[task] if self.spaces else None
        if space is None:
            return {f"x[{gene}]": x[..., gene][()] for gene in range(self.dims[task])}
        named: dict[str, Any] = {}
        for leaf, values in space.split(x):
            single = replace(leaf, shape=())
            named |= {name: single.plain(values[..., [i]]) for i, name in enumerate(leaf.element_names)}
        return named

    def _structured(self, task: int, x: np.ndarray, like: Any = None) -> Any:
        space = self.spaces[task] if self.spaces else None
        if space is None:
            return x[..., : self.dims[task]]
        return space.plain(x) if like is None else space.fill(like, x)

    def predict(self, descriptors: Any) -> Any:
        """Solutions for tasks that were not in the run, by local regression on those that were.

        Args:
            descriptors: (n, F), or (F,) for one task, of the kind that the problem was given.

        Returns:
            (n, D) or (D,) points within the bounds, or that structure of the tasks' space, after any seed axis.
        """
        if self.atlas is None:
            raise JemtoError("predict needs the result of a problem that was given descriptors")
        if self.front_f is not None or len(set(self.spaces)) > 1 or len(set(self.dims.tolist())) > 1:
            raise JemtoError("predict needs tasks with one objective and the same variables")
        points = [self.atlas.predict(descriptors, run.best_x, run.feasible) for run in self.runs()]
        return self._structured(0, np.stack(points) if self.seeds.ndim else points[0])

    def front(self, task: int, run: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """One task's front in one run: (n, M) objective values and (n, d) distinct points."""
        if self.front_f is None or self.front_x is None:
            raise JemtoError("only tasks with several objectives have a front")
        values, points = (a[run, task] if self.seeds.ndim else a[task] for a in (self.front_f, self.front_x))
        kept = np.isfinite(values[:, 0]) & ~repeats(points)
        return values[kept, : len(self._directions(task))], points[kept, : self.dims[task]]

    def _directions(self, task: int) -> np.ndarray:
        """Whether each of a task's own objectives is maximised."""
        best = np.take(self.best_f, task, self.seeds.ndim).reshape(-1, self.best_f.shape[-1])
        count = np.isfinite(best).any(0).sum() or best.shape[1]
        return np.broadcast_to(self.maximize[task], best.shape[1:])[:count]

    def _by_front(self, measure: Callable[..., float], references: list[Any]) -> np.ndarray:
        found = [
            measure(self.front(task, run)[0], reference, self._directions(task))
            for run in range(self.seeds.size)
            for task, reference in enumerate(references)
        ]
        return np.reshape(found, self.evaluations.shape)

    def hypervolume(self, reference: Any) -> np.ndarray:
        """(K,) the volume between each task's front and a reference point. More is better.

        Where the exact volumes would take over a few seconds, as with many objectives, it estimates them and warns.

        Args:
            reference: (M,) values that are worse than any of interest, in the objectives' own units and
                directions; or one such point for each task, in order or by its label. A point that does not beat
                them all adds nothing.

        Examples:
            >>> task = jemto.Task(lambda x: jnp.stack([x[0], 1 - x[0] + x[1]]), [0, 0], 1)
            >>> result = jemto.minimize(task, "de", budget=5_000)
            >>> result.hypervolume([1, 1]).round(1)
            array([0.5])
        """
        volume = partial(fronts.hypervolume, fronts=self.evaluations.size)
        return self._by_front(volume, fronts.for_each_task(reference, Known(self.labels, self.names), 1))

    def igd(self, reference: Any = None, *, plus: bool = False) -> np.ndarray:
        """(K,) the mean distance from the true front's points to each task's front; inf if that is empty.

        Args:
            reference: (r, M) points of the true front, or such an array for each task, in order or by its label.
                A built-in problem has its own.
            plus: count a distance only in the objectives in which the front is worse: IGD+ (Ishibuchi et al. 2015).
        """
        if reference is None:
            from jemto.suites import true_front

            reference = [true_front(self.problem, task) for task in range(len(self.names))]
            if reference[0] is None:
                raise JemtoError(f"the true front of {self.problem} is not known; pass its points as reference")
        references = fronts.for_each_task(reference, Known(self.labels, self.names), 2)
        return self._by_front(partial(fronts.igd, plus=plus), references)

    def compromise(self, task: int = 0, weights: Any = None, run: int = 0) -> tuple[np.ndarray, Any]:
        """One balanced point of a task's front: its (M,) values, and the point as `solution` would give it.

        Each objective is scaled to run from its best to its worst on the front. The point that is chosen falls
        least short in its worst objective.

        Args:
            weights: (M,) how much each objective matters; all alike by default.

        Examples:
            >>> task = jemto.Task(lambda x: jnp.stack([x[0], 1 - x[0] + x[1]]), [0, 0], 1)
            >>> result = jemto.minimize(task, "de", budget=5_000)
            >>> values, point = result.compromise(0, weights=[4, 1])
            >>> values.round(1)
            array([0.2, 0.8])
        """
        values, points = self.front(whole("task", task, -len(self.names), len(self.names) - 1), run)
        if not len(values):
            raise JemtoError(f"task {task} has no feasible point, and so no front to choose from")
        row = fronts.compromise(values, weights, self._directions(task))
        return values[row], self._structured(task, points[row])

    def runs(self) -> list[Self]:
        """A result for each seed, without the seed axis. They share the time equally."""
        if not self.seeds.ndim:
            return [self]
        count, arrays = len(self.seeds), self._run_arrays()
        shared = replace(self, seconds=self.seconds / count, compile_seconds=self.compile_seconds / count)
        runs = (shared._with({name: values[i, ...] for name, values in arrays.items()}) for i in range(count))
        return [replace(run, own_seconds=self.own_seconds[i : i + 1]) for i, run in enumerate(runs)]

    @classmethod
    def stack(cls, results: Sequence[Self]) -> Self:
        """Join runs of one method on one problem along a seed axis."""
        runs = [run for result in results for run in result.runs()]
        arrays = [run._run_arrays() for run in runs]
        # Revisions of a method may record different things.
        shared = [name for name in arrays[0] if len({own[name].shape if name in own else None for own in arrays}) == 1]
        if lacking := [name for name in arrays[0] if name not in shared and not name.startswith("learned.")]:
            raise JemtoError(f"these runs cannot be stacked, as they differ in the shape of {lacking[0]}")
        return replace(
            runs[0]._with({name: np.stack([own[name] for own in arrays]) for name in shared}),
            revisions=tuple(sorted({revision for run in runs for revision in run.revisions})),
            seconds=sum(run.seconds for run in runs),
            compile_seconds=sum(run.compile_seconds for run in runs),
            own_seconds=tuple(run.own_seconds[0] if run.own_seconds else np.nan for run in runs),
            device_bytes=max(run.device_bytes or 0 for run in runs) or None,
            complete=all(run.complete for run in runs),
            stopped_by=next((run.stopped_by for run in runs if run.stopped_by), None),
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NumPy .npz file, atomically and without pickles."""
        arrays = self._run_arrays() | {name: own for name in _TASK_ARRAYS if (own := getattr(self, name)) is not None}
        header = {name: getattr(self, name) for name in _HEADER}
        header["spaces"], layout = stored.to_stored(self.spaces)
        header["labels"], label_arrays = stored_labels.to_stored(self.labels)
        layout |= label_arrays
        predictor = self.atlas._asdict() if self.atlas else {}
        layout |= {f"atlas.{name}": values for name, values in predictor.items() if values is not None}
        archive.write(
            as_path("path", path), "result", header, arrays | layout | {"learned_at": self.history.learned_at}
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read what `save` wrote, in this release or an earlier one."""
        header, arrays = archive.read(as_path("path", path), "result")
        try:
            header = {"revisions": [1]} | header | {"spaces": stored.from_stored(header.get("spaces", []), arrays)}
            header["labels"] = stored_labels.from_stored(header.get("labels"), arrays)
            parts = {name.removeprefix("atlas."): own for name, own in arrays.items() if name.startswith("atlas.")}
            atlas = Predictor(**parts) if parts else None
            return cls._build(header | {"atlas": atlas}, arrays)
        except (KeyError, TypeError) as error:
            raise archive.DamagedFile(f"{path} is damaged: it lacks {error}") from None

    @classmethod
    def _build(cls, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        """From the stored form: a header, and arrays with flat names."""
        header = {"stopped_by": None, "own_seconds": (), "device_bytes": None} | header
        learned = {name.removeprefix("learned."): a for name, a in arrays.items() if name.startswith("learned.")}
        curves = arrays["history.evaluations"], arrays["history.best_f"], arrays.get("history.violation")
        values: dict[str, Any] = {name: header[name] for name in _HEADER}
        values |= {name: tuple(header[name]) for name in ("names", "revisions", "own_seconds")}
        values |= {name: arrays.get(name) if name in _OPTIONAL else arrays[name] for name in _RUN_ARRAYS + _TASK_ARRAYS}
        return cls(history=History(*curves, learned, arrays["learned_at"]), atlas=header["atlas"], **values)

    def _run_arrays(self) -> dict[str, np.ndarray]:
        arrays = {name: getattr(self, name) for name in _RUN_ARRAYS}
        arrays |= {f"history.{name}": getattr(self.history, name) for name in ("evaluations", "best_f", "violation")}
        arrays |= {f"learned.{name}": values for name, values in self.history.learned.items()}
        return {name: values for name, values in arrays.items() if values is not None}

    def _with(self, run_arrays: dict[str, np.ndarray]) -> Self:
        return self._build(vars(self), vars(self) | {"learned_at": self.history.learned_at} | run_arrays)

    def __repr__(self) -> str:
        return display.sheet(self).text()

    def _repr_html_(self) -> str:
        return display.sheet(self).html()


def repeats(points: np.ndarray) -> np.ndarray:
    """(..., N) which of some (..., N, D) points equal an earlier one. NaN equals NaN here."""
    points = np.where(np.isnan(points), np.inf, points)
    order = np.lexsort(np.moveaxis(points, -1, 0))
    ordered, found = np.take_along_axis(points, order[..., None], -2), np.zeros(order.shape, bool)
    np.put_along_axis(found, order[..., 1:], (ordered[..., 1:, :] == ordered[..., :-1, :]).all(-1), -1)
    return found


_OPTIONAL_BY_RUN = ("violation", "front_f", "front_x", "failures", "standard_error", "converged")
_OPTIONAL = (*_OPTIONAL_BY_RUN, "target")
_RUN_ARRAYS = ("best_f", "best_x", "evaluations", "seeds", *_OPTIONAL_BY_RUN)
_TASK_ARRAYS = ("dims", "optimum", "maximize", "budget", "target")
_HEADER = tuple(f.name for f in fields(Result) if f.name not in (*_RUN_ARRAYS, *_TASK_ARRAYS, "history", "atlas"))

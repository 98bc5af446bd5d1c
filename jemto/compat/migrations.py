"""Bringing what earlier releases have stored to today's form.

When a method changes, raise its `revision`. If leaves of its memory get other names, list them in
`RENAMED`. Whatever else is new or has another shape starts afresh from the run's points, beside its best ones, its
population, history and spent budget.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jemto.core.request import Request
from jemto.core.state import State
from jemto.descents import sqp
from jemto.results.assembly import result_of
from jemto.results.result import Result
from jemto.space import axes
from jemto.storage.steps import Arrays, Saved, name_of, named_leaves

# By method, and by the last revision to use them: the beginnings of leaves' names, and what they became.
RENAMED: dict[str, dict[int, dict[str, str]]] = {
    "portfolio": {
        1: {
            "memory-gaussian-": "memory-of-gaussian-",
            "memory-earlier_best-": "memory-of-gaussian-earlier-",
            "memory-scout-": "memory-of-scout-",
            "memory-history-": "memory-of-evolution-",
            "memory-sources-": "memory-of-borrow-",
            "memory-gene_": "memory-of-coordinate-",
        },
        7: {f"memory-of-sqp-{name}": f"memory-of-sqp-descent-{name}" for name in sqp.State._fields},
    }
}
_CONVERGED_FIT = 2  # The least "fits-end" of one.
_NOT_SETTINGS = ("problem", "algorithm", "budget", "x0", "target", "dtype")


def description(header: dict[str, Any], method: str) -> dict[str, Any]:
    """A checkpoint's description of its run, in the form of `identity.describe`.

    One from format 1 has "source_of_problem" in place of "problem", and nothing that is traced.
    """
    job = header["job"]
    if header["format_version"] > 1:
        return job
    settings = {name: value for name, value in job.items() if name not in _NOT_SETTINGS}
    defaults = json.loads(Path(__file__).with_name("defaults-1.json").read_text()).get(method, {})
    return {name: job[name] for name in ("budget", "x0", "target", "dtype")} | {
        "source_of_problem": job["problem"],
        "source": job["algorithm"],
        "settings": settings,
        "chosen": [name for name, value in settings.items() if name not in defaults or defaults[name] != value],
    }


def states(
    saved: Saved, method: str, like: State, fresh: Callable[[], State], remember: Callable[[State], State]
) -> State:
    """The saved runs' states, with a leading axis of runs.

    Args:
        like: the shapes of one state today.
        fresh: gives these runs' states as they would start today.
        remember: gives states the memory that the method would start with from their points.
            Neither is called unless something is lacking.
    """
    stored, tasks = _renamed(saved, method), like.evaluations.shape[0]
    stored = {f"trial-lucky-{name[5:]}": own for name, own in stored.items() if name.startswith("best-")} | stored
    shapes = named_leaves(like)
    stored = {
        name: values[:, :tasks] if shapes[name].shape[:1] == (tasks,) and values.ndim > 1 else values
        for name, values in stored.items()
        if name in shapes
    }
    stored |= _population(stored, like.population.u.shape[1])

    def overlaid(base: State, arrays: Arrays) -> State:
        def leaf(path: Any, old: Any) -> Any:
            new, shape = arrays.get(name_of(path)), shapes[name_of(path)]
            return old if new is None or new.shape[1:] != shape.shape else np.asarray(new, shape.dtype)

        return jax.tree_util.tree_map_with_path(leaf, base)

    state = overlaid(like, stored)
    if not any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(state)):
        return state
    state = overlaid(fresh(), stored)
    return overlaid(overlaid(state, named_leaves(remember(state))), stored)


def _renamed(saved: Saved, method: str) -> Arrays:
    stored = saved.states
    for revision, changes in sorted(RENAMED.get(method, {}).items()):
        for old, new in changes.items() if max(saved.revisions) <= revision else ():
            stored = {new + name[len(old) :] if name.startswith(old) else name: own for name, own in stored.items()}
    return stored


def _population(stored: Arrays, rows: int) -> Arrays:
    """The population with today's number of rows: the best of them, or all of them and then repeats."""
    own = {name: values for name, values in stored.items() if name.startswith("population-")}
    cost = own["population-cost"]
    if cost.shape[2] == rows:
        return {}
    first_objective = cost.reshape(*cost.shape[:3], -1)[..., 0]
    order = np.lexsort([first_objective, own.get("population-violation", 0 * first_objective)])
    index = order[..., np.sort(np.arange(rows) % order.shape[2])]
    return {
        name: np.take_along_axis(values, index.reshape(index.shape + (1,) * (values.ndim - 3)), 2)
        for name, values in own.items()
    }


def records(saved: Saved, like: dict[str, Any], learned: int) -> Arrays:
    """The saved history with today's names, shaped as the readings in `like`, and with `learned` such records.

    What an earlier revision did not record is zero, or NaN for objective values.
    """
    found = {}
    for name, shape in like.items():
        count, old = learned if name.startswith("learned.") else saved.milestone, saved.records.get(name)
        if old is None or old.shape[2:] != shape.shape or not len(old):
            blank = np.nan if name == "learned.objectives" else 0
            found[name] = np.full((count, len(saved.seeds), *shape.shape), blank, shape.dtype)
        else:
            found[name] = old[np.linspace(0, len(old) - 1, count).round().astype(int)]
    return found


def is_of_fits(header: dict[str, Any] | None) -> bool:
    """Whether a step is of the engine that fits had in format 3, which had no population."""
    return header is not None and header["rows"] == 0


def least_budget(saved: Saved) -> np.ndarray:
    """(K,) that of a step, or what it has spent if it does not tell."""
    return saved.states["fits-evaluations"].max(0) if saved.budget is None else saved.budget


def fits_so_far(saved: Saved, request: Request) -> Result:
    """Such a step's run, as a result to go on from."""
    assert saved.milestones is not None
    problem, fits = request.problem, {name.removeprefix("fits-"): own[0] for name, own in saved.states.items()}
    found = np.isfinite(fits["cost"])
    x = axes.decode(fits["u"], problem.axes, problem.kinds, np).astype(request.dtype)
    arrays = {
        "best_x": np.where(found[:, None] & (problem.axes.kind != axes.Kind.UNREAD), x, np.nan),
        "converged": found & fits["finished"] & (fits["end"] >= _CONVERGED_FIT),
    }
    now = {"history.evaluations": fits["evaluations"], "history.best_f": np.where(found, fits["cost"], np.nan)}
    for name, values in now.items():
        known = np.concatenate([saved.records[name][:, 0], values[None]])
        arrays[name] = known[np.linspace(0, len(known) - 1, saved.milestones).round().astype(int)]
    facts = {"seconds": saved.seconds, "compile_seconds": 0.0, "revisions": saved.revisions, "complete": False}
    runs = {name: values[None] for name, values in arrays.items()}
    return result_of(request, saved.seeds, runs, [saved.milestones - 1], **facts).runs()[0]

"""What fits and likelihoods have in common."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.backend.rewriting import rewritten
from jemto.descents import optimality
from jemto.descents.optimality import Minimum
from jemto.errors import JemtoError
from jemto.evaluation.groups import Group
from jemto.problem import Problem, minima
from jemto.results.result import Result
from jemto.space import axes

SAME_COST = {"float64": 1e-6, "float32": 1e-2}


class Noise(NamedTuple):
    """(n,) sums over a fit's observations. Pull and bend are half the cost's first two derivatives in a residual."""

    observations: np.ndarray
    cost: np.ndarray
    squared_pulls: np.ndarray
    bends: np.ndarray
    squared_bends: np.ndarray


class Information(NamedTuple):
    """Of some (n,) tasks with d variables.

    Attributes:
        matrix: (n, d, d) J'J, or a likelihood's Hessian.
        inverse: of that, along the directions that bounds and constraints leave to the tasks' own variables.
        scatter: (n, d, d) the sum of the products of each observation's scores; None unless it is asked for.
        gradient: (n, d) the sum of the scores.
        on_bound, flat: (n, d) the variables that lie on a bound, and those that are not identified.
        active: (n,) how many constraints hold the variables.
        astray: (n,) the tasks that are at no smooth minimum, so that the rest says nothing.
        noise: None for likelihoods.
    """

    tasks: np.ndarray
    matrix: np.ndarray
    inverse: np.ndarray
    scatter: np.ndarray | None
    gradient: np.ndarray
    on_bound: np.ndarray
    flat: np.ndarray
    active: np.ndarray
    astray: np.ndarray
    noise: Noise | None = None


def estimated(problem: Problem) -> np.ndarray:
    """(K, D) the variables that are real, and that their bounds do not fix."""
    kind = problem.axes.kind
    return (kind != axes.Kind.UNREAD) & ~axes.is_discrete(kind) & (problem.upper > problem.lower)


def own_genes(group: Group) -> np.ndarray:
    """(d,) those that are not shared."""
    return ~np.isin(np.arange(group.dim), group.shared)


def presses(x: np.ndarray, lower: np.ndarray, upper: np.ndarray, gradient: np.ndarray, curvature: np.ndarray) -> Any:
    """Which variables lie on a bound, or so near that the cost is still pressing them toward it."""
    with np.errstate(all="ignore"):
        wanted = x - gradient / curvature
    return (x <= lower) | (x >= upper) | (wanted <= lower) | (wanted >= upper)


def check_costs(run: Result, tasks: np.ndarray, cost: np.ndarray, allowed: np.ndarray) -> None:
    """Raise unless some tasks' costs are those of the result, within what is `allowed`."""
    stored = run.best_f[tasks]
    for at in np.flatnonzero(~(np.abs(cost - stored) <= allowed + np.finfo(run.dtype).tiny))[:1]:
        raise JemtoError(
            f"task {tasks[at]}: the cost at the result's solution is now {cost[at]:.6g}, and was "
            f"{stored[at]:.6g}; this result is of another problem, or the data have changed"
        )


def minima_of(group: Group, captured: Any, params: Any, x: np.ndarray, own: axes.Axes) -> Any:
    """The `Minimum` near the (n, d) solutions of a frozen group's tasks, as NumPy arrays."""
    return jax.device_get(_minima(group, captured[:1], params, x, own._replace(guess=None)))


@partial(jax.jit, static_argnums=0)
def _minima(group: Group, captured: Any, params: Any, x: jax.Array, own: axes.Axes) -> Minimum:
    def found(x: jax.Array) -> Minimum:
        return minima.minima(
            group, captured, params, jax.numpy.ones_like(x[:, 0]), x, minima.ranges(x, own, group.shared)
        )

    return (rewritten(found) if group.needs.rewriting else found)(x)


_systems = jax.jit(jax.vmap(optimality.system))


def inverted(
    matrix: np.ndarray, free: np.ndarray, held: optimality.System | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """`Information.inverse` and `flat` for (n, d, d) matrices, under the constraints that are active in `held`."""
    own = np.abs(np.diagonal(matrix, axis1=1, axis2=2))
    size = np.where(own > 0, own, 1) ** -0.5
    normals, active = (matrix[:, :0], free[:, :0]) if held is None else (held.normals, held.active)
    with jax.enable_x64(True):
        found = _systems(matrix.astype(float), normals.astype(float), free, active, size.astype(float))
    return np.array(found.inverse), np.array(found.flat)

"""JAX's Jacobians of a problem's residuals, reduced to what a descent needs of them."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jemto.evaluation import jacobians
from jemto.evaluation.groups import cast, over_points
from jemto.operators.fastmath import matmul
from jemto.problem.building import Part
from jemto.problem.problem import Problem
from jemto.space import axes

_STEEPEST = -0.5  # A power of the precision. An infinite derivative counts as so many times the largest residual.


def products(problem: Problem, u: Array, units: Array) -> Array:
    """(K, D + 1, D + 1) of the residuals' derivatives along each gene, and then of the residuals themselves.

    Args:
        problem: of traced fits that are all `smooth`.
        u, units: (K, D) points of the cube, and the change in each gene to which a derivative refers.
    """
    own_axes = axes.take(problem.axes_as(u.dtype), jnp.s_[:, 0])
    x, stretch = axes.decode(u, own_axes, problem.kinds), axes.slope(u, own_axes, problem.kinds) * units
    found = [_of_part(*given, x, stretch) for given in zip(problem.parts, problem._captured, strict=True)]
    if len(found) == 1:
        return found[0]
    return jnp.concatenate(found)[jnp.argsort(jnp.concatenate([part.members for part in problem.parts]))]


def _of_part(part: Part, captured: Any, x: Array, stretch: Array) -> Array:
    group, unread = part.group, x.shape[1] - part.group.dim
    if len(part.members) < len(x):
        x, stretch = x[part.members], stretch[part.members]

    def residuals(params: Any, point: Array) -> Array:
        return group.compiled(captured)(point, params, None)["objective"].ravel()

    def one(params: Any, row: tuple[Array, Array]) -> Array:
        point, ways = row[0][: group.dim], jnp.diag(row[1][: group.dim])
        along = partial(jacobians.along, partial(residuals, params), point)
        values, slopes = jax.vmap(along, out_axes=(None, 0))(ways)
        steepest = jnp.finfo(x.dtype).eps ** _STEEPEST * jnp.abs(values).max()
        slopes = jnp.where(jnp.isinf(slopes), jnp.sign(slopes) * steepest, slopes)
        rows = jnp.concatenate([slopes, jnp.zeros((unread, len(values)), x.dtype), values[None]])
        return matmul(rows[None], rows.T[None])[0]

    needs = group.needs._replace(point_bytes=group.needs.point_bytes * (group.dim + 1))
    return over_points(one, cast(part.params, x.dtype), (x[:, None], stretch[:, None]), needs)[:, 0]

"""Another fit's solution, after the Gauss–Newton step that its Jacobian takes toward a task's own data.

A solution seldom suits other data as it is, as its offsets and amplitudes are wrong. Related fits nearly share their
Jacobians, so the step mends those, and the lender has paid for it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.backend.control import settled
from jemto.backend.fastmath import matmul
from jemto.descents.base import Box

_DAMPING = 1e-3


class LinearModels(NamedTuple):
    """Of some fits, each where its best descent has ended.

    Attributes:
        point: (n, D) in the coordinates that the derivatives refer to.
        rows, inverse: (n, D + 1, F) the signatures of the derivatives and the residuals, and (n, D, F) what takes
            residuals to a step.
    """

    point: Array
    rows: Array
    inverse: Array


def blank(tasks: int, dim: int, signature: int, dtype: np.dtype) -> LinearModels:
    """Those of tasks that have yet to descend, which promise nothing."""
    rows = jnp.full((tasks, dim + 1, signature), jnp.nan, jnp.float32)
    return LinearModels(jnp.zeros((tasks, dim), dtype), rows, rows[:, :-1])


def models_at(point: Array, rows: Array, box: Box) -> LinearModels:
    """At (T, D) points, from the (T, D + 1, F) signatures of the derivatives and the residuals there."""
    size = jnp.sqrt((rows[:, :-1] ** 2).sum(2, keepdims=True))
    unit = settled(jnp.where(((point > box.lower) & (point < box.upper))[..., None] & (size > 0), 1 / size, 0))
    scaled, dim = rows[:, :-1] * unit, point.shape[1]
    system = jnp.concatenate([matmul(scaled, scaled.mT) + np.eye(dim, dtype=rows.dtype) * _DAMPING, scaled], 2)

    def eliminate(gene: Array, system: Array) -> Array:
        row, column = (lax.dynamic_slice_in_dim(system, gene, 1, axis) for axis in (1, 2))
        row = settled(row / lax.dynamic_slice_in_dim(row, gene, 1, 2))
        return jnp.where((np.arange(dim) == gene)[:, None], row, system - settled(column) * row)

    return LinearModels(point, rows, unit * lax.fori_loop(0, dim, eliminate, system)[..., dim:])


def adapted(models: LinearModels, residuals: Array, box: Box) -> tuple[Array, Array]:
    """(T, n, D) points and the (T, n) costs that they promise, for n lenders' models.

    Args:
        residuals: (T, n, F) the signatures of a task's own, at those models' points.
    """
    points = models.point - (models.inverse * residuals[:, :, None]).sum(3)
    points = settled(jnp.clip(points, box.lower[:, None], box.upper[:, None]))
    left = residuals + ((points - models.point).astype(residuals.dtype)[..., None] * models.rows[:, :, :-1]).sum(2)
    return points, jnp.nan_to_num((settled(left) ** 2).sum(2), nan=jnp.inf, posinf=jnp.inf)

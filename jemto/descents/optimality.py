"""The conditions that hold at one task's minimum, with its active bounds and constraints, and how it moves.

The gradient of the Lagrangian vanishes in the free variables, and the active constraints are 0. Linearised, that is
one system (Nocedal and Wright 2006, Section 16.2). It gives Newton's step, the derivatives of the minimum by the
implicit function theorem, and the covariance of an estimate.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

Terms = Callable[[Array], tuple[Array, Array]]
"""From (d,) variables to the cost, and the (C,) values of the equalities and then of the inequalities."""

NEWTON_STEPS = 12
# By float type, as shares of a variable's size: a step that no longer counts, and how near a constraint may be active.
TOLERANCE, _NEAR = {"float64": 1e-8, "float32": 1e-4}, {"float64": 1e-6, "float32": 1e-4}
_LEAST_PIVOT = {"float64": 1e-12, "float32": 2e-6}  # Of a matrix with a unit diagonal.
_NOISE = 100  # Roundings in a step, which grow as the least pivot falls.
_SURE = 0.01  # A pivot may be due to the distance from the minimum, unless the step is under this share of it.
_FARTHEST = 0.05  # Of a variable's size and range. A minimum that lies further off is not the one that was found.
_FLAT_SHARE = 1e-4  # A variable that has this share in a flat direction is not determined.


class Range(NamedTuple):
    """(d,) of a task's variables.

    Attributes:
        size: that a relative change refers to.
        reach: its size, together with its range or its scale.
        held: which keep their values in any case.
    """

    lower: Array
    upper: Array
    size: Array
    reach: Array
    held: Array


class System(NamedTuple):
    """The linearised conditions, ready to be solved.

    Attributes:
        hessian, normals: (d, d) of the Lagrangian, and (C, d) the constraints' derivatives.
        free, active: (d,) the variables that are on no bound, and (C,) the constraints that hold them.
        inverse: (d, d) that of the Hessian along the directions which are left, and 0 along those that are flat.
        lift: (d, C) the shortest changes of the free variables that raise one active constraint by 1.
        flat: (d,) the variables that have a share in a direction without a positive curvature.
        pivot: the least of the others' curvatures, where each variable's own is 1.
    """

    hessian: Array
    normals: Array
    free: Array
    active: Array
    inverse: Array
    lift: Array
    flat: Array
    pivot: Array

    def solved(self, forces: Array, gaps: Array) -> tuple[Array, Array]:
        """The changes of the variables and the multipliers that change the two kinds of condition by so much."""
        step, idle = jnp.where(self.free, 0, forces), jnp.where(self.active, 0, gaps)
        step += self.lift @ (gaps - self.normals @ step)
        forces -= idle @ self.normals
        step += self.inverse @ (forces - self.hessian @ step)
        return step, idle + (forces - self.hessian @ step) @ self.lift


class Minimum(NamedTuple):
    """Of one task.

    Attributes:
        x, multipliers: (d,) and (C,).
        level: (C,) at which the constraints are held. An equality keeps the value that it has within its tolerance.
        side: (d,) -1 for a variable on its lower bound, 1 for one on its upper, and else 0.
        finite: whether the first two derivatives are.
        stationary: whether the conditions hold. If not, x is the point that was given, and no variable is free.
    """

    x: Array
    multipliers: Array
    level: Array
    side: Array
    system: System
    finite: Array
    stationary: Array

    @property
    def regular(self) -> Array:
        """Whether it is an isolated minimum, and so has derivatives."""
        return self.stationary & ~self.system.flat.any(-1)


def _inverted(matrix: Array) -> tuple[Array, Array, Array]:
    """Of a symmetric matrix, by sweeps (Goodnight 1979) that pass over any pivot which is not positive.

    Returns:
        The inverse, with zeros for those rows; which rows have a share in their directions; and the least other pivot.
    """
    own, rows = jnp.diagonal(matrix), np.arange(len(matrix))
    unit = lax.rsqrt(jnp.where(own > 0, own, 1))

    def sweep(row: Any, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = state
        column, pivot, here = table[row], table[row, row], rows == row
        ratio = jnp.where(here, -1, column) / pivot
        swept = jnp.where(here[:, None], ratio, jnp.where(here, ratio[:, None], table - column[:, None] * ratio))
        positive = pivot > _LEAST_PIVOT[matrix.dtype.name]
        return jnp.where(positive, swept, table), jnp.where(here & positive, pivot, pivots)

    table, pivots = lax.fori_loop(0, len(matrix), sweep, (matrix * unit * unit[:, None], jnp.zeros_like(own)))
    kept = pivots > 0
    flat = ~kept | (~kept & (jnp.abs(table) > _FLAT_SHARE)).any(1)
    return jnp.where(kept & kept[:, None], -table * unit * unit[:, None], 0), flat, jnp.where(kept, pivots, 1).min()


def _lift(normals: Array, free: Array, active: Array, size: Array) -> Array:
    """`System.lift`. A constraint that repeats others gets zeros."""
    if not len(active):
        return normals.T
    rows = lax.top_k(active.astype(jnp.float32), min(len(active), 2 * len(free)))[1]
    scaled = jnp.where(active[rows, None] & free, normals[rows] * size, 0)
    length = jnp.abs(scaled).max(1)
    length = jnp.where(length > 0, length, 1)
    scaled /= length[:, None]
    lift = size[:, None] * (scaled.T @ _inverted(scaled @ scaled.T)[0]) / length
    return jnp.zeros_like(normals.T).at[:, rows].set(lift)


def system(hessian: Array, normals: Array, free: Array, active: Array, size: Array) -> System:
    """From its first four fields, and the variables' (d,) sizes."""
    identity, lift = jnp.eye(len(free), dtype=hessian.dtype), _lift(normals, free, active, size)
    scaled = jnp.where(free & free[:, None], hessian * size * size[:, None], 0)
    if not len(active):
        inverse, flat, pivot = _inverted(scaled + identity * ~free)
        inverse = jnp.where(free & free[:, None], inverse, 0)
    else:
        # The directions that are not left get an ordinary curvature, and are projected away afterwards.
        along = identity * free - jnp.where(free, lift @ normals * size / size[:, None], 0)
        usual = jnp.abs(jnp.diagonal(scaled)).max()
        inverse, flat, pivot = _inverted(along @ scaled @ along + jnp.where(usual > 0, usual, 1) * (identity - along))
        inverse = along @ inverse @ along
    return System(hessian, normals, free, active, inverse * size * size[:, None], lift, flat & free, pivot)


def _lagrangian(terms: Terms, x: Array, multipliers: Array) -> Array:
    cost, values = terms(x)
    return cost + multipliers @ values if len(multipliers) else cost


class _Newton(NamedTuple):
    """The `last` point that has been looked at, and the next with its active bounds and constraints."""

    last: Minimum
    x: Array
    side: Array
    active: Array
    steps: Array
    was_short: Array
    over: Array


def _looked_at(terms: Terms, now: _Newton, own: Range) -> tuple[Minimum, Array, Array]:
    """The conditions at the next point, the Lagrangian's gradient there, and the constraints' excess."""
    x, free, level = now.x, (now.side == 0) & ~own.held, now.last.level
    multipliers, normals, excess = level, now.last.system.normals, level
    if len(level):
        (gradient, normals), excess = jax.jacfwd(terms)(x), terms(x)[1] - level
        multipliers = -gradient @ _lift(normals, free, now.active, own.size)
    hessian, gradient = jax.jacfwd(lambda x: (jax.grad(_lagrangian, 1)(terms, x, multipliers),) * 2, has_aux=True)(x)
    finite = jnp.isfinite(hessian).all() & jnp.isfinite(gradient).all() & jnp.isfinite(normals).all()
    found = system((hessian + hessian.T) / 2, normals, free, now.active, own.size)
    return Minimum(x, multipliers, level, now.side, found, finite, finite), gradient, excess


def _stepped(terms: Terms, own: Range, equalities: int, tolerance: float, now: _Newton) -> _Newton:
    """One of Newton's steps. Bounds and constraints that it crosses become active, and those that pull are let go."""
    here, gradient, excess = _looked_at(terms, now, own)
    x, found, size = now.x, here.system, own.size
    bound = jnp.where(now.side > 0, own.upper, jnp.where(now.side < 0, own.lower, x))
    step, change = found.solved(jnp.where(found.free, -gradient, bound - x), jnp.where(now.active, -excess, 0))
    multipliers, force = here.multipliers + change, gradient + found.hessian @ step + change @ found.normals
    # A force counts if it would move its variable, against the curvature or against the constraints' own forces.
    against = jnp.abs(multipliers) @ jnp.abs(found.normals) @ jnp.where(found.free, size, 0) / size
    slight = tolerance * (jnp.abs(jnp.diagonal(found.hessian)) * size + against)
    noise = tolerance + _NOISE * jnp.finfo(x.dtype).eps / found.pivot

    outside = jnp.where(x + step > own.upper + noise * size, 1, jnp.where(x + step < own.lower - noise * size, -1, 0))
    released = (now.side * force > slight) & (own.upper > own.lower)
    side = jnp.where(found.free, outside, jnp.where(released, 0, now.side))
    pulling = (multipliers[:, None] * jnp.abs(found.normals) < -slight).any(1) & (np.arange(len(excess)) >= equalities)
    active = jnp.where(now.active, ~pulling, excess + found.normals @ step > noise * jnp.abs(found.normals) @ size)

    unchanged = (side == now.side).all() & (active == now.active).all()
    length = jnp.abs(step / size).max()
    short = unchanged & (length <= noise)
    arrived = short & (now.was_short | (length <= _SURE * found.pivot))
    level = (~found.flat | (jnp.abs(force) <= slight)).all()
    here = here._replace(
        stationary=here.finite & arrived & level, finite=jnp.where(now.steps > 0, now.last.finite, here.finite)
    )
    onward = jnp.clip(x + step, own.lower, own.upper)
    return _Newton(
        here, onward, side.astype(now.side.dtype), active, now.steps + 1, short, arrived | ~jnp.isfinite(length)
    )


def minimum_near(
    terms: Terms, x: Array, own: Range, equalities: int = 0, steps: int = NEWTON_STEPS, tolerance: float | None = None
) -> Minimum:
    """The one that Newton's method reaches from x. So its accuracy does not depend on the search that has found x."""
    near, values = _NEAR[x.dtype.name], terms(x)[1]
    normals, is_equality = jax.jacfwd(lambda x: terms(x)[1])(x), np.arange(len(values)) < equalities
    side = jnp.where(x - own.lower <= near * own.size, -1, jnp.where(own.upper - x <= near * own.size, 1, 0))
    active, no = is_equality | (values >= -near * jnp.abs(normals) @ own.size), jnp.bool_(False)
    square, nothing = jnp.zeros((len(x), len(x)), x.dtype), jnp.zeros_like(normals)
    held = System(square, nothing, own.held & no, active & no, square, nothing.T, own.held & no, jnp.ones((), x.dtype))
    given = Minimum(x, jnp.zeros_like(values), jnp.where(is_equality, values, 0), 0 * side, held, no, no)

    def is_near(x_now: Array) -> Array:
        return (jnp.abs(x_now - x) <= _FARTHEST * own.reach).all()

    step = partial(_stepped, terms, own, equalities, tolerance or TOLERANCE[x.dtype.name])
    first = _Newton(given, x, jnp.where(own.held, 0, side), jnp.asarray(active), jnp.int32(0), no, no)
    last = lax.while_loop(lambda now: ~now.over & (now.steps < steps) & is_near(now.x), step, first).last
    return jax.tree.map(partial(jnp.where, last.stationary), last, given._replace(finite=last.finite))


def followed(terms: Terms, found: Minimum, lower: Array, upper: Array, held_at: Array) -> Array:
    """`found.x`, with the derivatives that it has in the bounds and in what `terms` captures.

    Args:
        held_at: (d,) the values of the variables that are neither free nor on a bound.
    """
    own = found.system
    place = jnp.where(found.side > 0, upper, jnp.where(found.side < 0, lower, held_at))

    def conditions(point: Array) -> Array:
        x, multipliers = jnp.split(point, [len(place)])
        forces = jnp.where(own.free, jax.grad(_lagrangian, 1)(terms, x, multipliers), x - place)
        return jnp.concatenate([forces, jnp.where(own.active, terms(x)[1] - found.level, multipliers)])

    def solved(sides: Array) -> Array:
        return jnp.concatenate(own.solved(*jnp.split(sides, [len(place)])))

    def linear_solve(linear: Callable[[Array], Array], sides: Array) -> Array:
        transposed = jax.linear_transpose(solved, sides)
        return lax.custom_linear_solve(linear, sides, lambda _, own: solved(own), lambda _, own: transposed(own)[0])

    point = jnp.concatenate([found.x, found.multipliers])
    return lax.custom_root(conditions, point, lambda _, same: same, linear_solve)[: len(place)]

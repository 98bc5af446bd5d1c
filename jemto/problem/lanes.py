"""Evaluating only some of a problem's traced tasks, one in each of T lanes."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jemto.backend.control import settled
from jemto.backend.fastmath import matmul
from jemto.evaluation import jacobians, widths
from jemto.evaluation.groups import Group, cast, over_points
from jemto.evaluation.reuse import reusing
from jemto.problem.building import Part
from jemto.problem.problem import Problem

_STEEPEST = -0.5  # A power of the precision. An infinite derivative counts as so many times the largest residual.
_SHORT_SUM, _FEW_VARIABLES = 64, 8  # Up to so many residuals and variables, plain loops beat a matrix product.
_TILE_NUMBERS = 2**15  # Of several groups, one takes its lanes about so many residuals at a time.
AtPoint = Callable[[Group, Any, Any, Any], Any]
"""From a group, what it has captured, one task's parameters and what is given for one point, to any arrays."""


class Values(NamedTuple):
    """(T, P) of some points. `signature` is (T, P, F), and stands for a fit's residuals."""

    objective: Array
    violation: Array | None
    signature: Array | None = None


class Gradients(NamedTuple):
    """(T, 1 + C) the objective and the constraints at a point, their (T, 1 + C, D) derivatives, and (T,) violations."""

    values: Array
    slopes: Array
    violation: Array | None


class Linearised(NamedTuple):
    """Of fits at a point.

    Attributes:
        products: (T, D + 1, D + 1) of the residuals' derivatives along each gene, and then of the residuals.
        residuals, back: (T, W) to keep, and (T, D) as in `Found`, which is NaN for a task with more than W.
        signatures: (T, D + 1, F) of the derivatives and the residuals.
    """

    products: Array
    residuals: Array | None = None
    back: Array | None = None
    signatures: Array | None = None


def kept_width(problem: Problem) -> int:
    """W, the residuals that a lane keeps."""
    parts = problem.parts
    return widths.common_width(
        np.repeat([part.group.length for part in parts], [len(part.members) for part in parts]), 1
    )


class Lanes(NamedTuple):
    """The (T,) `tasks`, of which only the `busy` ones need be evaluated; or by default all, in their order.

    Points are in the tasks' units. A task is in one lane at most, unless they are `repeated`.
    """

    problem: Problem
    tasks: Array | None = None
    busy: Array | None = None
    repeated: bool = False

    def of(self, tree: Any) -> Any:
        """The lanes' rows of arrays with one for each task."""
        if self.tasks is None:
            return tree
        return jax.tree.map(lambda rows: jnp.asarray(rows).at[self.tasks].get(mode="clip"), tree)

    def values(self, x: Array, signature: int = 0) -> Values:
        """At (T, P, D) points, with signatures of a width if that is given."""

        def at(group: Group, captured: Any, params: Any, given: Any) -> Values:
            returned = group.compiled(captured)(given[0][: group.dim], params, None)
            # Inside their sum, residuals would be worked out one at a time.
            found = group.measure(settled(returned) if group.residuals else returned, given[1], jnp)
            sketch = signature_of(found.residuals, signature) if signature else None
            return Values(found.values, self._violation(found.violation, x.dtype), sketch)

        return self._mapped(at, (x, jnp.broadcast_to(self._tolerance(x.dtype)[:, None], x.shape[:2])))

    def gradients(self, x: Array) -> Gradients:
        """At (T, D) points, for tasks that are all `exact`."""
        shape = 1 + self.problem.slots * self.problem.constrained, self.problem.dim

        def at(group: Group, captured: Any, params: Any, given: Any) -> Gradients:
            point, violation = given[0][: group.dim], None
            value, gradient, jacobian = group.differentiated(captured)(point, params, None)
            values, slopes = value[None], gradient[None]
            if group.constrained:
                found = group.measure(group.compiled(captured)(point, params, None), given[1], jnp)
                values, slopes = jnp.concatenate([values, found.excess]), jnp.concatenate([slopes, jacobian])
                violation = found.violation
            return Gradients(_padded(values, shape[:1]), _padded(slopes, shape), self._violation(violation, x.dtype))

        return self._at_one_point(at, (x, self._tolerance(x.dtype)))

    def linearised(self, x: Array, stretch: Array, before: Array | None = None, signature: int = 0) -> Linearised:
        """At (T, D) points, for fits whose Jacobians JAX has.

        Args:
            stretch: (T, D) the change in each variable to which a derivative refers.
            before: (T, W) residuals that have been kept.
        """

        def at(group: Group, captured: Any, params: Any, given: Any) -> Linearised:
            rows = _rows(partial(group.along, captured, given[0][: group.dim], params), given[1], group.dim)
            found = Linearised(_products(rows), signatures=signature_of(rows, signature) if signature else None)
            if before is None:
                return found
            if group.length > before.shape[1]:
                return found._replace(residuals=given[2], back=jnp.full_like(given[0], jnp.nan))
            back = (rows[:-1] * (given[2][: group.length] - rows[-1])).sum(1)
            return found._replace(residuals=_padded(rows[-1], before.shape[1:]), back=back)

        return self._at_one_point(at, (x, stretch, before))

    def curvatures(self, x: Array, stretch: Array, ends: Array) -> Array:
        """(T, D + 1, D + 1) as `Linearised.products`: half the curvature, half the gradient, and the cost.

        A fit's curvature is J'J. Derivatives that JAX may have wrong are taken by differences.

        Args:
            stretch: as in `linearised`.
            ends: (T, 2, D) the values of each variable between which a difference is taken.
        """

        def at(group: Group, captured: Any, params: Any, given: Any) -> Array:
            point, stretch, ends = given[0][: group.dim], given[1], given[2][:, : group.dim]

            def vector(x: Array) -> Array:
                if group.residuals:
                    return group.compiled(captured)(x, params, None)["objective"].ravel()
                return group.differentiated(captured)(x, params, None)[1]

            along = partial(jacobians.along, vector, point) if group.smooth else partial(_secant, vector, point, ends)
            rows = _rows(along, stretch, group.dim)
            if group.residuals:
                return _products(rows)
            halves = _padded(rows, (len(rows), len(stretch))) * stretch / 2
            cost = group.differentiated(captured)(point, params, None)[0]
            whole = jnp.concatenate([halves, jnp.append(halves[-1], cost)[:, None]], 1)
            return (whole + whole.T) / 2

        return self._at_one_point(at, (x, stretch, ends))

    def _tolerance(self, dtype: Any) -> Array:
        return self.of(jnp.asarray(self.problem.tolerance, dtype))

    def _violation(self, violation: Array | None, dtype: Any) -> Array | None:
        return jnp.zeros((), dtype) if violation is None and self.problem.constrained else violation

    def _at_one_point(self, at: AtPoint, given: Any) -> Any:
        """For derivatives, which take the memory of several values."""
        found = self._mapped(at, jax.tree.map(lambda rows: rows[:, None], given), differentiating=True)
        return jax.tree.map(lambda rows: rows[:, 0], found)

    def _mapped(self, at: AtPoint, given: Any, differentiating: bool = False) -> Any:
        """For what is `given` with leading axes (T, P)."""
        parts, dtype = self.problem.parts, jax.tree.leaves(given)[0].dtype
        functions = [
            partial(_of_part, at, part, captured, dtype, differentiating)
            for part, captured in zip(parts, self.problem._captured, strict=True)
        ]
        if len(parts) == 1:
            return functions[0](self.tasks, given)
        order = jnp.argsort(jnp.concatenate([part.members for part in parts]))
        if self.tasks is None:
            found = [
                function(None, _rows_at(given, part.members)) for part, function in zip(parts, functions, strict=True)
            ]
            return jax.tree.map(lambda *columns: settled(jnp.concatenate(settled(columns))[order]), *found)
        places, merged = self.of(order), None
        for part, function in zip(parts, functions, strict=True):
            belongs = (places >= 0) & (places < len(part.members)) & self.busy
            most = len(places) if self.repeated else len(part.members)
            tile = min(len(places), most, max(_TILE_NUMBERS // max(part.group.length, 1), 1))
            merged = _in_tiles(function, (places, given), belongs, tile, most, merged)
            places -= len(part.members)
        return merged


def _of_part(
    at: AtPoint, part: Part, captured: Any, dtype: Any, differentiating: bool, places: Array | None, given: Any
) -> Any:
    """For the tasks at some `places` in a group, or for all of them."""
    group, params = part.group, cast(part.params, dtype)
    needs = group.needs
    if differentiating and (group.residuals or group.shared):
        needs = needs._replace(point_bytes=needs.point_bytes * (group.dim + 1))
    if differentiating and group.gradient_program is not None:
        needs = needs.joined(group.gradient_program.needs)

    def point(task: Any, own: Any) -> Any:
        return at(group, captured, task if places is None else _rows_at(params, task), own)

    return reusing(partial(over_points, point, needs=needs))(params if places is None else places, given)


def _in_tiles(function: Callable[..., Any], given: Any, belongs: Array, tile: int, most: int, found: Any) -> Any:
    """`found`, with what a `function` gives for the lanes that belong to a group of so many tasks."""
    lanes, turns = len(belongs), -(-min(len(belongs), most) // tile)
    chosen = jnp.nonzero(belongs, size=turns * tile, fill_value=lanes)[0].reshape(turns, tile)
    function = jax.jit(function)  # It is then traced only once.
    if found is None:
        shapes = jax.eval_shape(function, *_rows_at(given, chosen[0]))
        found = jax.tree.map(lambda shape: jnp.zeros((lanes, *shape.shape[1:]), shape.dtype), shapes)

    def turn(index: Array, found: Any) -> Any:
        own = function(*settled(_rows_at(given, chosen[index])))
        return jax.tree.map(lambda whole, new: whole.at[chosen[index]].set(new, mode="drop"), found, settled(own))

    return lax.fori_loop(0, -(-belongs.sum(dtype=jnp.int32) // tile), turn, found)


def _rows_at(tree: Any, places: Any) -> Any:
    return jax.tree.map(lambda rows: jnp.asarray(rows).at[places].get(mode="clip"), tree)


def _padded(values: Array, shape: tuple[int, ...]) -> Array:
    return jnp.pad(values, [(0, full - size) for full, size in zip(shape, values.shape, strict=True)])


def _rows(along: Callable[[Any], tuple[Array, Array]], stretch: Array, dim: int) -> Array:
    """(D + 1, R) the derivatives along each gene, of which a task reads the first `dim`, and then the residuals."""
    values, slopes = jax.vmap(along, out_axes=(None, 0))(np.eye(dim, dtype=stretch.dtype))
    steepest = jnp.finfo(values.dtype).eps ** _STEEPEST * jnp.abs(values).max()
    slopes = slopes * stretch[:dim, None]
    slopes = jnp.where(jnp.isfinite(slopes), slopes, jnp.where(jnp.isnan(slopes), 0, jnp.sign(slopes) * steepest))
    return settled(jnp.concatenate([_padded(slopes, (len(stretch), len(values))), values[None]]))


def _secant(function: Callable[[Array], Array], x: Array, ends: Array, direction: Array) -> tuple[Array, Array]:
    """A function's values at x, and their differences along one variable."""
    below, above = jax.vmap(function)(jnp.where(direction > 0, ends, x))
    return function(x), (above - below) / (direction @ (ends[1] - ends[0]))


def _products(rows: Array) -> Array:
    if rows.shape[1] <= _SHORT_SUM and len(rows) <= _FEW_VARIABLES + 1:
        return settled((rows[:, None] * rows).sum(-1))
    return matmul(rows, rows.T)


def signature_of(residuals: Array, width: int) -> Array:
    """(..., width) sums of (..., R) residuals with random signs, which keep distances (Clarkson and Woodruff 2013)."""
    *shape, length = residuals.shape
    if length > width:
        residuals = residuals * np.random.default_rng(0).choice([-1, 1], length).astype(residuals.dtype)
    return _padded(residuals, (*shape, length + -length % width)).reshape(*shape, -1, width).sum(-2)

"""Exact Jacobians of traced residuals, where JAX has them and they are true."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.evaluation import jaxprs, tracing
from jemto.evaluation.groups import Group, cast
from jemto.evaluation.rewriting import at_each
from jemto.space import axes
from jemto.space.axes import Axes

# Operations through which a value can depend on x in a way that JAX's derivative does not show.
_BLIND = {
    "floor",
    "ceil",
    "round",
    "sign",
    "stop_gradient",
    "custom_jvp_call",
    "lt",
    "le",
    "gt",
    "ge",
    "argmin",
    "argmax",
}
_PATHS, _PATH_LENGTH, _STEPS = 8, 0.03, 48  # For each gene; as a share of the cube's side; and along each.
_NOTICEABLE = 100  # Roundings.
_UNEXPLAINED = 0.25  # A derivative is false if it misses this share of the change along a path,
_FALSE_PATHS = 2  # on this many paths.


def linearised(group: Group, params: Any, dtype: Any) -> tuple[tracing.Program, Any] | None:
    """A program from (x, params) to (D + 1, R): the derivatives along each gene, and then the residuals.

    With its captured data; None if JAX cannot differentiate forwards.
    """

    def residuals(x: Array, params: Any) -> Array:
        return group.real("objective", group.values("objective", x, params, None), x.dtype, jnp).ravel()

    def both(x: Array, params: Any) -> Array:
        along = partial(jax.jvp, lambda x: residuals(x, params), (x,))
        values, slopes = jax.vmap(lambda way: along((way,)), out_axes=(None, 0))(np.eye(group.dim, dtype=x.dtype))
        # A power of zero, as of the time 0, has no derivative for JAX, but is flat in all that it does not depend on.
        return jnp.concatenate([jnp.where(jnp.isfinite(slopes), slopes, 0), values[None]])

    try:
        with tracing.afresh():
            program, captured = tracing.trace(both, *group.shapes(params, dtype)[:2])
        jax.eval_shape(jax.vmap(partial(program, captured)), *one_row(group.shapes(params, dtype)[:2]))
    except Exception:  # Each kind of operation without a derivative raises its own.
        return None
    return (
        None
        if any("custom_lin" in eqn.primitive.name for eqn in jaxprs.equations(program.jaxpr))
        else (program, captured)
    )


def one_row(shapes: Any) -> Any:
    """With a leading axis of length 1."""
    return jax.tree.map(lambda own: jax.ShapeDtypeStruct((1, *own.shape), own.dtype), shapes)


def holds(
    costs: tracing.Program, slopes: tuple[tracing.Program, Any], own: Axes, kinds: Any, params: Any, dtype: Any
) -> bool:
    """Whether the derivatives add up to the residuals' change along short paths, which those of a table do not.

    Args:
        costs, slopes: the residuals' program, and what `linearised` has returned.
        own: the tasks' (G, D) axes, or (1, D) for all.
    """
    if not _may_mislead(costs):
        return True
    places = np.linspace(0, max(len(leaf) for leaf in jax.tree.leaves((params, own))) - 1, _PATHS).astype(int)
    own, dim = Axes(*(values[places % len(values)] for values in own[:5])), own.lower.shape[1]
    along = np.linspace(0, _PATH_LENGTH, _STEPS + 1)[:, None] * np.eye(dim)[:, None]
    lots = np.random.default_rng(0).random((_PATHS, 1, 1, dim)) * (1 - _PATH_LENGTH) + along
    u = np.stack([axes.probe_points(own, kinds, path.reshape(-1, dim))[k] for k, path in enumerate(lots)])
    x = axes.decode(u, Axes(*(values[:, None] for values in own[:5])), kinds, np).reshape(lots.shape).astype(dtype)
    found = _along_paths(*slopes, x, jax.tree.map(lambda values: values[places], params))
    change, missed, size = map(np.asarray, found)
    false = (change > _NOTICEABLE * np.finfo(dtype).eps * size) & (missed > _UNEXPLAINED * change)
    return bool((false.sum(0) < _FALSE_PATHS)[~axes.is_discrete(own.kind[0])].all())


def _may_mislead(program: tracing.Program) -> bool:
    def blind(eqn: Any) -> bool:
        kinds = [
            getattr(getattr(atom.aval, "dtype", None), "kind", "?") for atom in (*eqn.invars[:1], *eqn.outvars[:1])
        ]
        to_whole = eqn.primitive.name == "convert_element_type" and kinds[-1] in "iu"
        return kinds[:1] == ["f"] and (eqn.primitive.name in _BLIND or to_whole)

    return any(map(blind, jaxprs.equations(program.jaxpr)))


@partial(jax.jit, static_argnums=0)
def _along_paths(program: tracing.Program, captured: Any, x: Array, params: Any) -> tuple[Array, ...]:
    """(n, D) lengths: of the residuals' change along each path, of what the derivatives miss, and of the residuals."""

    def path(own: Any, gene: Array, points: Array) -> tuple[Array, ...]:
        rows = at_each(program, captured, (0, None))(points, own)
        values, slopes, steps = rows[:, -1], rows[:, gene], jnp.diff(points[:, gene])[:, None]
        missed = values[-1] - values[0] - (steps * (slopes[1:] + slopes[:-1]) / 2).sum(0)
        return tuple(map(jnp.linalg.norm, (jnp.abs(jnp.diff(values, axis=0)).sum(0), missed, values[0])))

    def task(own: tuple[Any, Array]) -> Any:
        return jax.lax.map(lambda one: path(own[0], *one), (jnp.arange(x.shape[1]), own[1]))

    return jax.lax.map(task, (cast(params, x.dtype), x))

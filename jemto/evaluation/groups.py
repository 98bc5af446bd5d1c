"""The tasks that share their functions, and their evaluation under JAX."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jemto.data.params import Objects
from jemto.evaluation import conversions, tracing
from jemto.evaluation.calls import Functions
from jemto.space.structure import Space


class Measured(NamedTuple):
    """All that is known of (K, P) evaluated points. `Algorithm.tell` takes it.

    Attributes:
        values: (K, P), or (K, P, M).
        violation: (K, P) summed over the constraints; None if no task has any.
        excess: (K, P, C) each constraint's value, feasible up to 0. An equality counts as two.
        residuals: (K, P, R), padded with zeros; None unless a task declares them.
        gradient: (K, 1, D) of each differentiable, traced task's first row, in the cube; None if there is none.
    """

    values: Any
    violation: Any = None
    excess: Any = None
    residuals: Any = None
    gradient: Any = None


@dataclass(frozen=True)
class Group:
    """What a compiled program knows of some tasks: everything but their data.

    Attributes:
        functions: None once a `program` stands for them, and in what the engine compiles for a host.
        space: the structure of x, or None for a plain vector.
        slots: columns of `Measured.excess`.
        length: how many residuals a traced function returns.
        objects: a host task's parameters, if they are not plain arrays.
        stamp: tells apart problems that were built while the same function read other data.
    """

    functions: Functions | None
    dim: int
    space: Space | None
    host: bool
    noisy: bool
    constrained: bool
    equalities: bool
    residuals: bool
    differentiable: bool
    slots: int = 0
    length: int = 0
    objects: Objects | None = None
    stamp: str | None = None
    program: tracing.Program | None = None
    gradient_program: tracing.Program | None = None

    @property
    def built_in(self) -> bool:
        """Whether all of its functions are jemto's own."""
        return self.functions is not None and all(map(tracing.is_built_in, self.functions.by_role.values()))

    def call(self, role: str, x: Array, params: Any, key: Array | None) -> Any:
        """What one of the functions returns at a flat point."""
        assert self.functions is not None
        point = x if self.space is None else self.space.traced(x)
        function = self.functions.by_role[role]
        if not self.functions.vectorized:
            return function(*self.functions.arguments(point, params, key))
        batch = jax.tree.map(lambda leaf: leaf[None] if isinstance(leaf, Array) else leaf, point)
        values = jnp.asarray(function(*self.functions.arguments(batch, params, key)))
        if values.shape[:1] != (1,):
            raise ValueError(f"vectorized=True needs a value for each point, and one point gave shape {values.shape}")
        return values[0]

    def returns(self, x: Array, params: Any, key: Array | None) -> dict[str, Array]:
        """What each function returns at a flat point, by role."""
        assert self.functions is not None
        return {role: jnp.asarray(self.call(role, x, params, key), x.dtype) for role in self.functions.by_role}

    def shapes(self, params: Any, dtype: Any) -> tuple[Any, ...]:
        """The arguments of `returns` in a run of this float type, from stacked `params`."""

        def one(leaf: Any) -> jax.ShapeDtypeStruct:
            kind = dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else jax.dtypes.canonicalize_dtype(leaf.dtype)
            return jax.ShapeDtypeStruct(leaf.shape[1:], kind)

        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")) if self.noisy else None
        return jax.ShapeDtypeStruct((self.dim,), dtype), jax.tree.map(one, params), key

    def frozen(self, params: Any, dtype: Any) -> tuple[Self, Any]:
        """The group with a program in place of a user's functions, and the data that these read now."""
        if self.host:
            return replace(self, functions=None, space=None, objects=None), None
        if self.built_in:
            return self, None
        shapes = self.shapes(params, dtype)
        program, captured = tracing.trace(lambda *point: self.returns(*point), *shapes)
        second, more = tracing.trace(jax.grad(self.objective), *shapes) if self.differentiable else (None, None)
        frozen = replace(self, functions=None, space=None, stamp=None, program=program, gradient_program=second)
        return frozen, (captured, more)

    def objective(self, x: Array, params: Any, key: Array | None) -> Array:
        """The single objective's value at a flat point."""
        value = jnp.asarray(self.call("objective", x, params, key), x.dtype)
        return jnp.sum(value**2 if self.residuals else value)

    def gradient(self, x: Array, params: Any, captured: Any, keys: Array | None) -> Array:
        """(G, 1, dim) the objective's gradient at the first of each task's (G, P, dim) points."""
        program = self.gradient_program
        one = jax.grad(self.objective) if program is None else partial(program, captured[1])
        with tracing.full_precision(), conversions.anew():
            return jax.vmap(one)(x[:, 0], _cast(params, x.dtype), None if keys is None else keys[:, 0])[:, None]

    def evaluate(self, x: Array, params: Any, captured: Any, keys: Array | None, tolerance: Array) -> Measured:
        """The (G, P, dim) points of G tasks, whose equalities have a (G,) `tolerance`."""

        def point(x: Array, params: Any, key: Array | None, tolerance: Array) -> Measured:
            return self.measure(returns(x, params, key), tolerance, jnp)

        returns = self.returns if self.program is None else partial(self.program, captured[0])

        task, arguments = jax.vmap(point, (0, None, 0, None)), (x, _cast(params, x.dtype), keys, tolerance)
        with tracing.full_precision(), conversions.anew():
            if x.shape[0] > 1:
                return jax.vmap(task)(*arguments)
            # A lone task is not vmapped, so a `lax.switch` on its parameters runs one branch.
            return jax.tree.map(lambda a: a[None], task(*jax.tree.map(lambda a: a[0], arguments)))

    def measure(self, returned: dict[str, Any], tolerance: Any, xp: Any) -> Measured:
        """What the functions' values at one point mean, in jax.numpy or NumPy."""
        value = returned["objective"]
        if self.residuals:
            measured = Measured(xp.sum(value**2), residuals=value.ravel())
        else:
            measured = Measured(value.reshape(()) if value.size == 1 else value)
        if not self.constrained:
            return measured
        parts = [returned["constraint"].ravel()] if "constraint" in returned else []
        if "equality" in returned:
            gap = returned["equality"].ravel()
            parts += [gap - tolerance, -gap - tolerance]
        excess = xp.concatenate(parts)
        violation = xp.maximum(excess, 0).sum()
        if len(excess) > self.slots:
            # The last slot stands for all that are left over.
            excess = xp.concatenate([excess[: self.slots - 1], excess[self.slots - 1 :].max(keepdims=True)])
        return measured._replace(violation=violation, excess=excess)


def _cast(params: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda a: jnp.asarray(a, dtype if jnp.issubdtype(a.dtype, jnp.floating) else None), params)

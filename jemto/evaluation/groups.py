"""The tasks that share their functions, and their evaluation under JAX."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend import rewriting
from jemto.backend.jaxprs import Needs
from jemto.data.originals import Objects
from jemto.data.series import Gapped, Observed
from jemto.evaluation import conversions, jacobians, pieces, tracing
from jemto.evaluation.calls import Functions
from jemto.evaluation.guards import guarded
from jemto.evaluation.losses import Loss
from jemto.space.structure import Space

GRADIENT_CHARGE = 3  # Evaluations that one of JAX's gradients counts as.
JACOBIAN_DIM = 1000  # With more variables, a traced fit descends by its gradient.


class Measured(NamedTuple):
    """All that is known of (K, P) evaluated points. `Algorithm.tell` takes it.

    Attributes:
        values: (K, P), or (K, P, M), with 0 for the objectives that a task does not have.
        violation: (K, P) summed over the constraints; None if no task has any.
        excess: (K, P, C) each constraint's value, feasible up to 0. An equality counts as two.
        residuals: (K, P, R), padded with zeros; None unless a task declares them. Those of a task that is far longer
            than most are rotated into P columns, with the same inner products.
        gradient: (K, 1, D) of each differentiable, traced task's first row, in the cube; None if there is none.
        jacobian: (K, 1, C, D) the same for its `excess`; None unless such a task has constraints.

    Examples:
        >>> problem, method = jemto.get_problem("synthetic", tasks=3, dim=2), jemto.get_algorithm("de")
        >>> state = method.init(jax.random.key(0), problem, budget=500)
        >>> batch, state = method.ask(state)
        >>> problem.measure(batch).values.shape
        (3, 100)
    """

    values: Any
    violation: Any = None
    excess: Any = None
    residuals: Any = None
    gradient: Any = None
    jacobian: Any = None


class Precision(IntEnum):
    """How a traced function takes JAX's 64-bit mode."""

    ANY = 0
    DRAWS_DIFFER = 1  # It draws from a fixed key, and would get other numbers.
    DRAWS_IN_SINGLE = 2  # The same, and it computes with float32 numbers or steps a simulation.
    SINGLE = 3  # It cannot be traced in that mode, as a float32 model or state does not go with float64.


@dataclass(frozen=True)
class Group:
    """What a compiled program knows of some tasks: everything but their data.

    Attributes:
        functions: None once a `program` stands for them, and in what the engine compiles for a host.
        space: the structure of x, or None for a plain vector.
        shared: the genes that have one value for all tasks.
        objectives: how many it has.
        slots: columns of `Measured.excess`.
        conditions: how many constraints and equalities a traced function has.
        jacobian: how JAX differentiates those, "forward" or "reverse"; None if it cannot, or has not been allowed to.
        length: how many residuals or terms a traced function returns, where each that is `complex` counts as two.
        implied: whether it is `differentiable` only as it is a likelihood, or a fit too large for a Jacobian.
        smooth: whether JAX's derivatives of its objective are sure to be true; see `jaxprs.is_smooth`.
        objects: a host task's parameters, if they are not plain arrays.
        originals: by their place in the group, parameters as the user gave them, where arrays would behave
            otherwise: every host task's, and a few traced tasks'.
        slopes_program: what `linearised` gives, for a frozen fit that is not `smooth`.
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
    likelihood: bool = False
    shared: tuple[int, ...] = ()
    objectives: int = 1
    slots: int = 0
    conditions: int = 0
    jacobian: str | None = None
    length: int = 0
    complex: bool = False
    implied: bool = False
    smooth: bool = False
    loss: Loss | None = None
    objects: Objects | None = None
    originals: Mapping[int, Any] = field(default_factory=dict, compare=False)
    stamp: str | None = None
    precision: Precision = Precision.ANY
    needs: Needs = Needs()
    program: tracing.Program | None = None
    gradient_program: tracing.Program | None = None
    slopes_program: tracing.Program | None = None

    @property
    def built_in(self) -> bool:
        """Whether all of its functions are jemto's own."""
        return self.functions is not None and all(map(tracing.is_built_in, self.functions.by_role.values()))

    @property
    def by_observation(self) -> bool:
        """Whether its cost is a sum over observations, some of which may be missing."""
        return self.residuals or self.likelihood

    @property
    def takes_any_size(self) -> bool:
        """Whether it can be tried at huge values without cause. A simulation with a rate of 1e18 might never end."""
        return not (self.host or self.needs.open_ended)

    @property
    def widest_type(self) -> np.dtype:
        """The most precise float type in which its functions can be traced."""
        return np.dtype(np.float32 if self.precision == Precision.SINGLE else np.float64)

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

    def values(self, role: str, x: Array, params: Any, key: Array | None) -> Array:
        """What one of the functions returns, as one array. A residual or a term is 0 where it has no observation."""
        values = jnp.asarray(self.call(role, x, with_gaps(params), key))
        return jnp.where(params.mask, values, 0) if role == "objective" and isinstance(params, Observed) else values

    def real(self, role: str, values: Any, dtype: Any, xp: Any) -> Any:
        """A function's values in this float type, after any loss, in jax.numpy or NumPy."""
        return as_real(self.loss.applied(values, xp) if self.loss and role == "objective" else values, dtype, xp)

    def returns(self, x: Array, params: Any, key: Array | None) -> dict[str, Array]:
        """The real `values` of each function at a flat point, by role."""
        assert self.functions is not None
        return {
            role: self.real(role, self.values(role, x, params, key), x.dtype, jnp) for role in self.functions.by_role
        }

    def shapes(self, params: Any, dtype: Any) -> tuple[Any, ...]:
        """The arguments of `returns` in a run of this float type, from stacked `params`."""

        def one(leaf: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(leaf.shape[1:], _type_in_run(leaf.dtype, dtype))

        key = jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")) if self.noisy else None
        return jax.ShapeDtypeStruct((self.dim,), dtype), jax.tree.map(one, params), key

    def frozen(self, params: Any, dtype: Any) -> tuple[Self, Any]:
        """The group with a program in place of a user's functions, and the data that these read now."""
        if self.host:
            return replace(self, functions=None, space=None, objects=None, originals={}, stamp=None, loss=None), None
        if self.built_in:
            return self, None
        shapes = self.shapes(params, dtype)
        program, captured = tracing.trace(lambda *point: self.returns(*point), *shapes)
        second, more = tracing.trace(self.derivatives, *shapes) if self.differentiable else (None, None)
        frozen = replace(self, functions=None, space=None, stamp=None, loss=None, originals={}, needs=program.needs)
        doubtful = self.residuals and not (self.smooth or self.noisy or self.constrained or program.calls_back)
        third, for_slopes = (doubtful and self.linearised(params, dtype)) or (None, None)
        frozen = replace(frozen, program=program, gradient_program=second, slopes_program=third)
        return frozen, (captured, more, for_slopes)

    def linearised(self, params: Any, dtype: Any) -> tuple[tracing.Program, Any] | None:
        """A fit's residuals as `jacobians.linearised` gives them."""

        def residuals(x: Array, params: Any) -> Array:
            return self.real("objective", self.values("objective", x, params, None), x.dtype, jnp).ravel()

        return jacobians.linearised(residuals, *self.shapes(params, dtype)[:2])

    def along(self, captured: Any, x: Array, params: Any, direction: Array) -> tuple[Array, Array]:
        """A fit's (R,) residuals at a flat point, and JAX's derivatives of them along a direction."""
        if self.slopes_program is not None:
            return self.slopes_program(captured[2], x, params, direction)
        return jacobians.along(lambda x: self.compiled(captured)(x, params, None)["objective"].ravel(), x, direction)

    def objective(self, x: Array, params: Any, key: Array | None) -> Array:
        """The single objective's value at a flat point."""
        value = self.real("objective", self.values("objective", x, params, key), x.dtype, jnp)
        return jnp.sum(value**2 if self.residuals else value)

    def derivatives(self, x: Array, params: Any, key: Array | None) -> tuple[Array, Array, Array | None]:
        """The objective and its gradient at a flat point, and the (slots, dim) Jacobian of its excess if it has one."""

        def excess(x: Array) -> Array:
            return self.measure(self.returns(x, params, key), 0, jnp).excess

        jacobian = jax.jacfwd(excess) if self.jacobian == "forward" else jax.jacrev(excess)
        objective = guarded(self.objective, True) if self.likelihood and holds_gaps(params) else self.objective
        return *jax.value_and_grad(objective)(x, params, key), None if self.jacobian is None else jacobian(x)

    @property
    def exact(self) -> bool:
        """Whether JAX gives all the derivatives that a descent needs."""
        return self.differentiable and not self.host and (self.jacobian is not None or not self.constrained)

    @property
    def charge(self) -> int:
        """The evaluations that a task's derivatives count as, beside the point itself."""
        return GRADIENT_CHARGE + min(self.dim, self.conditions) if self.exact else self.dim

    def compiled(self, captured: Any) -> Callable[[Array, Any, Array | None], dict[str, Array]]:
        """`returns`, by way of the program if there is one."""
        return self.returns if self.program is None else partial(self.program, captured[0])

    def differentiated(self, captured: Any) -> Callable[[Array, Any, Array | None], Any]:
        """`derivatives`, in the same way."""
        return self.derivatives if self.gradient_program is None else partial(self.gradient_program, captured[1])

    def gradient(self, x: Array, params: Any, captured: Any, keys: Array | None) -> Any:
        """(G, 1, ...) the `derivatives` at the first of each task's (G, P, dim) points."""
        one = self.differentiated(captured)
        first = x[:, :1], None if keys is None else keys[:, :1]
        needs = self.needs if self.gradient_program is None else self.gradient_program.needs
        return over_points(lambda params, row: one(row[0], params, row[1]), cast(params, x.dtype), first, needs)

    def evaluate(
        self, x: Array, params: Any, captured: Any, keys: Array | None, tolerance: Array, running: Array | None
    ) -> Measured:
        """The (G, P, dim) points of G tasks, whose equalities have a (G,) `tolerance`; at least of those `running`."""

        def point(task: tuple[Any, Array], row: tuple[Array, Array | None]) -> Measured:
            return self.measure(self.compiled(captured)(row[0], task[0], row[1]), task[1], jnp)

        def every(values: Any) -> Measured:
            return over_points(point, values[0], values[1], self.needs)

        values = (cast(params, x.dtype), tolerance), (x, keys)
        return every(values) if running is None else pieces.over_running(every, values, running)

    def measure(self, returned: dict[str, Any], tolerance: Any, xp: Any) -> Measured:
        """What the functions' values at one point mean, in jax.numpy or NumPy."""
        value = returned["objective"]
        if self.residuals:
            measured = Measured(xp.sum(value**2), residuals=value.ravel())
        elif self.likelihood:
            measured = Measured(xp.sum(value))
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


def over_points(point: Callable[[Any, Any], Any], by_task: Any, by_point: Any, needs: Needs) -> Any:
    """`pieces.over_points`, in the form that is safe to run."""
    every = partial(pieces.over_points, point, point_bytes=needs.point_bytes)
    with tracing.full_precision(), conversions.anew():
        return (rewriting.rewritten(every) if needs.rewriting else every)(by_task, by_point)


def as_real(values: Any, dtype: Any, xp: Any) -> Any:
    """Values of this float type. Complex residuals count with their moduli, so each becomes its two parts."""
    return (xp.stack([values.real, values.imag]) if values.dtype.kind == "c" else values).astype(dtype)


def _type_in_run(own: Any, dtype: Any) -> Any:
    if jnp.issubdtype(own, jnp.complexfloating):
        return np.result_type(dtype, np.complex64)
    return dtype if jnp.issubdtype(own, jnp.floating) else jax.dtypes.canonicalize_dtype(own)


def cast(params: Any, dtype: Any, xp: Any = jnp) -> Any:
    """Parameters in the precision of a run of this float type."""
    return jax.tree.map(lambda leaf: xp.asarray(leaf, _type_in_run(leaf.dtype, dtype)), params)


def _is_gapped(node: Any) -> bool:
    return isinstance(node, Gapped)


def holds_gaps(params: Any) -> bool:
    """Whether a fit's parameters have masked entries."""
    return any(map(_is_gapped, jax.tree.leaves(params, is_leaf=_is_gapped)))


def with_gaps(params: Any, xp: Any = jnp) -> Any:
    """Parameters as the function gets them, with NaN for their masked entries."""

    def one(node: Any) -> Any:
        return xp.where(node.missing, np.nan, node.values) if _is_gapped(node) else node

    params = params.params if isinstance(params, Observed) else params
    return jax.tree.map(one, params, is_leaf=_is_gapped) if holds_gaps(params) else params

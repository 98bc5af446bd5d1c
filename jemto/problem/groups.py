"""Evaluation of the tasks that share a function, traced or on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.errors import JemtoError


@dataclass(frozen=True)
class Group:
    """What the compiled program knows of some tasks: everything but their data."""

    fn: Callable[..., Any]
    constraint: Callable[..., Any] | None
    dim: int
    noisy: bool
    host: bool

    def call(self, fn: Callable[..., Any], x: Any, params: Any, key: Any) -> Any:
        """Call `fn` with the arguments that it takes."""
        return fn(x, *([] if params is None else [params]), *([key] if self.noisy else []))

    def objectives(self, label: str, params: Any) -> int:
        """Trace the functions on one point, without compiling, and return the number of objectives."""
        shape = self._trace(f"{label}: the objective", self.fn, params)
        if len(shape) > 1 or shape in ((0,), (1,)):
            raise JemtoError(
                f"{label}: the objective returns shape {shape}; it must return a scalar, "
                "or a vector of two or more objectives"
            )
        if self.constraint is not None:
            self._trace(f"{label}: the constraint", self.constraint, params)
        return shape[0] if shape else 1

    def _trace(self, label: str, fn: Callable[..., Any], params: Any) -> tuple[int, ...]:
        def one(params: Any) -> Array:
            return jnp.asarray(self.call(fn, jnp.zeros(self.dim), params, jax.random.key(0)))

        try:
            with jax.enable_x64(True):
                value = jax.eval_shape(one, params)
        except Exception as error:
            cause = f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}"
            raise JemtoError(
                f"{label} cannot be traced by JAX ({cause}). Write it with jax.numpy, "
                "or pass host=True to run it as plain Python"
            ) from error
        if jnp.issubdtype(value.dtype, jnp.complexfloating):
            raise JemtoError(f"{label} returns complex numbers; it must return real ones")
        return value.shape

    def evaluate(self, x: Array, params: Any, keys: Array | None) -> tuple[Array, Array]:
        """Values and total violations of the (G, P, dim) points of G tasks."""

        def point(x: Array, params: Any, key: Array | None) -> tuple[Array, Array]:
            value = jnp.asarray(self.call(self.fn, x, params, key), x.dtype)
            excess = 0 if self.constraint is None else self.call(self.constraint, x, params, key)
            return value, jnp.maximum(jnp.asarray(excess, x.dtype), 0).sum()

        def cast(leaf: Any) -> Array:
            return jnp.asarray(leaf, x.dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else None)

        task, arguments = jax.vmap(point, (0, None, 0)), (x, jax.tree.map(cast, params), keys)
        if x.shape[0] > 1:
            return jax.vmap(task)(*arguments)
        # A lone task is not vmapped, so a `lax.switch` on its parameters runs one branch.
        return jax.tree.map(lambda a: a[None], task(*jax.tree.map(lambda a: a[0], arguments)))

    def evaluate_on_host(
        self, objectives: int, tasks: Any, x: Any, params: Any, keys: Any, active: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `evaluate`, one Python call for each active point. The other points get NaN."""
        x, params = np.asarray(x), jax.tree.map(np.asarray, params)
        shape = () if objectives == 1 else (objectives,)
        values, violations = np.full(x.shape[:2] + shape, np.nan, x.dtype), np.zeros(x.shape[:2], x.dtype)
        for row, column in np.argwhere(np.asarray(active)):
            label = f"task {int(tasks[row])}"
            own = jax.tree.map(lambda leaf, row=row: leaf[row], params)
            key = None if keys is None else keys[row, column]
            try:
                value = np.asarray(self.call(self.fn, x[row, column].astype(float), own, key))
                if self.constraint is not None:
                    excess = self.call(self.constraint, x[row, column].astype(float), own, key)
                    violations[row, column] = np.maximum(excess, 0).sum()
            except Exception as error:
                error.add_note(f"raised by {label} at x = {x[row, column]}")
                raise
            if value.shape != shape or value.dtype.kind not in "fiub":
                raise JemtoError(
                    f"{label}: the objective returned {value.dtype} of shape {value.shape}, not real numbers "
                    f"of shape {shape}; a host task with several objectives needs objectives=M"
                )
            with np.errstate(over="ignore"):
                values[row, column] = value
        return values, violations

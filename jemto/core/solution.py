"""What `solve` returns."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jemto.core import sensitivity
from jemto.errors import JemtoError
from jemto.problem import Problem, Task
from jemto.problem.problem import as_problem
from jemto.space.structure import Space


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Solution:
    """The best that `solve` has found. A pytree of JAX arrays, so it passes through jit, vmap and scan.

    Attributes:
        best_x: (K, D) the best points, flat and in the tasks' units.
        best_f: (K,) their values. With M objectives, both have the best of each alone, as in `Result`.
        evaluations: (K,) spent.
        violation: (K,) of the constraints at `best_x`; None without constraints.
        front_x: (K, N, D) the non-dominated feasible points, padded with NaN; None with one objective.
        front_f: (K, N, M) their values.
        standard_error: (K,) of `best_f`; None without noise.
        converged: (K,) whether each task has stopped as converged. Nothing warns under jit, so look at this
            and at `feasible`.

    Examples:
        >>> task = jemto.Task(lambda x: (x["rate"] - 2) ** 2, space={"rate": jemto.Real(0, 5)}, differentiable=True)
        >>> solution = jemto.solve(task, "local")
        >>> solution.x["rate"].round(3).tolist(), solution.converged.tolist()
        ([2.0], [True])
    """

    best_x: Array
    best_f: Array
    evaluations: Array
    converged: Array
    violation: Array | None
    front_x: Array | None
    front_f: Array | None
    standard_error: Array | None
    _spaces: tuple[Space | None, ...] = field(repr=False, metadata={"static": True})  # Each distinct one once.

    @property
    def x(self) -> Any:
        """`best_x` in the structure of the space, as a traced function gets it, with a leading axis of tasks."""
        if len(self._spaces) > 1:
            raise JemtoError("x needs tasks with one space; for these, use problem.solution(k, solution.best_x[k])")
        return self.best_x if self._spaces[0] is None else self._spaces[0].traced(self.best_x)

    @property
    def found(self) -> Array:
        """(K,) whether each task returned a finite value at all."""
        return jnp.isfinite(self.best_f if self.best_f.ndim == self.evaluations.ndim else self.best_f[..., 0])

    @property
    def feasible(self) -> Array:
        """(K,) whether each task found a point with a finite value that meets its constraints."""
        return self.found if self.violation is None else self.found & (self.violation == 0)

    def has_derivative(self, problem: Problem | Task) -> Array:
        """(K,) whether each task is at an isolated, smooth minimum. If not, the derivatives of its `x` are 0.

        Args:
            problem: the one that was solved.
        """
        frozen = as_problem(problem).frozen(self.best_x.dtype)
        if self.best_x.shape != frozen.lower.shape or frozen.on_host:
            raise JemtoError("has_derivative takes the problem that was solved, whose tasks have one objective")
        return sensitivity.has_derivative(frozen, self.best_x, self.feasible)

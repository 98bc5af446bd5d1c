"""A checked request to run a method on a problem, with both as they are at this moment."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.core.base import Algorithm, Terms, begin, prepare
from jemto.core.sections import Sections
from jemto.core.start import is_unlimited, smallest_budget
from jemto.data.traced import is_traced
from jemto.errors import JemtoError
from jemto.evaluation import tracing
from jemto.operators.pareto import FEW_OBJECTIVES
from jemto.problem import Problem
from jemto.space.axes import ANY_SIZE, OPEN


class Inputs(NamedTuple):
    """What all runs of a request share."""

    algorithm: Algorithm
    problem: Problem
    budget: Any
    x0: Any
    target: Any
    early_stop: Any = None  # An array if tasks stop once they have converged.

    @property
    def sections(self) -> Sections:
        """In which the method takes the tasks."""
        return Sections(self.problem.num_tasks, self.algorithm._sections)

    def section(self, first: Any) -> "Inputs":
        """For the one that begins with this task, which may be traced."""
        size = self.sections.size
        if size == self.problem.num_tasks:
            return self

        def of(rows: Any) -> Any:
            return jax.lax.dynamic_slice_in_dim(rows, first, size) if is_traced(first) else rows[first : first + size]

        problem = self.problem._section(of, size)
        return self._replace(problem=problem, budget=of(self.budget), x0=of(self.x0), target=of(self.target))


class Request:
    """Create and use it under `jax.enable_x64(dtype is float64)`.

    Attributes:
        problem, algorithm: as the user gave them.
        phases: for compiled programs; the problem is frozen, and each phase's method sized for the budget.
        inputs: those of the last phase, which is the only one of most methods.
        early_stop: whether tasks stop once they have converged; by default, if there is no budget.
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        budget: Any,
        x0: Any,
        target: Any,
        dtype: np.dtype,
        early_stop: bool | None = None,
    ) -> None:
        self.problem, self.algorithm, self.dtype = problem, algorithm, dtype
        self._arguments = budget, x0, target, dtype, early_stop
        sized, *arrays = prepare(algorithm, problem, budget, x0, target, early_stop, whole_run=True)
        starts, self.early_stop = arrays[1], arrays[3] is not None
        if OPEN & problem.kinds and starts.shape[1]:
            problem = self.problem = problem.centred(starts[:, 0], far=algorithm._is_local)
        _check_range(problem, dtype)
        self.inputs = jax.tree.map(_canonical, Inputs(sized, problem.frozen(dtype), *arrays))
        terms = Terms(
            None if is_unlimited(problem, budget) else smallest_budget(problem, budget),
            starts.shape[1],
            self.early_stop,
            dtype,
        )
        methods = self.inputs.algorithm._phases(self.inputs.problem, terms)
        self.phases = [self.inputs._replace(algorithm=jax.tree.map(_canonical, method)) for method in methods]

    def with_problem(self, problem: Problem) -> "Request":
        """The same request for another problem."""
        return Request(problem, self.algorithm, *self._arguments)

    def with_budget(self, budget: Any) -> "Request":
        """The same request for another budget."""
        return Request(self.problem, self.algorithm, budget, *self._arguments[1:-1], self.early_stop)

    def with_settings(self, settings: dict[str, Any]) -> "Request":
        """The same request, with some of the method's settings changed."""
        return Request(self.problem, self.algorithm.replace(**settings), *self._arguments)

    @property
    def revision(self) -> int:
        """Of the method, on this kind of problem."""
        return revision_on(self.algorithm, self.problem)

    @property
    def classes(self) -> list[type]:
        """Those of the method and of its solver that a user has written."""
        return [type(part) for part in with_solver(self.algorithm) if not tracing.is_built_in(type(part))]

    @cached_property
    def code(self) -> str | None:
        """A hash of what a user's method computes now, with the data that it reads; None for a built-in one."""
        if not self.classes:
            return None

        def life(algorithm: Algorithm, problem: Problem, budget: Any, x0: Any, target: Any) -> Any:
            first = begin(algorithm, jax.random.key(0), problem, budget, x0, target, None, self.dtype)
            batch, state = algorithm.ask(first)
            found = jax.eval_shape(problem.measure_traced, batch.u, problem.noise_keys(batch.key, batch.u.shape[1]))
            state = algorithm.tell(state, batch, jax.tree.map(lambda a: jax.numpy.zeros(a.shape, a.dtype), found))
            _check_update(self.algorithm, first, state)
            return state, batch.u, algorithm.report(state)

        with _usual_promotion():
            program, captured = tracing.trace(life, *self.inputs[:5])
        return program.digest(captured, unread_inputs=False)

    @contextmanager
    def context(self) -> Iterator[None]:
        """For tracing the method: the caller's JAX context, in which a changed method misses JAX's caches."""
        with tracing.edition(self.code), _usual_promotion():
            yield


def with_solver(algorithm: Algorithm) -> list[Algorithm]:
    """A method, and the solver that it wraps if it has one."""
    return [algorithm, *([algorithm.solver] if hasattr(algorithm, "solver") else [])]


def revision_on(algorithm: Algorithm, problem: Problem) -> int:
    """A method's revision, raised on the problems for which shared parts, or only some of its own, changed."""
    shared = 2 if problem.objectives > FEW_OBJECTIVES else problem.declares("noisy")
    return algorithm.revision + max(shared, algorithm._revised_for(problem)) + bool(ANY_SIZE & problem.kinds)


@contextmanager
def _usual_promotion() -> Iterator[None]:
    """Stricter rules are for the user's functions, which have been traced under them. The methods need these."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def _check_update(algorithm: Algorithm, before: Any, after: Any) -> None:
    """Name the fault in a user's method, which would otherwise surface deep inside the loop."""
    import chex

    try:
        chex.assert_trees_all_equal_shapes_and_dtypes(before, after)
    except AssertionError as error:
        raise JemtoError(f"{algorithm.name}: update must keep the shapes and dtypes of the state. {error}") from None


def _canonical(leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer):
        return leaf
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _check_range(problem: Problem, dtype: np.dtype) -> None:
    if dtype == np.float64:
        return
    if not is_traced(problem.lower, problem.upper):
        sizes = np.abs([problem.lower, problem.upper, problem.upper - problem.lower])
        for task in np.flatnonzero(((sizes > np.finfo(dtype).max) & np.isfinite(sizes)).any((0, 2)))[:1]:
            raise JemtoError(f"task {task}: the bounds are too wide for {dtype.name}; use dtype float64")
    for part in (part for part in problem.parts if not part.group.host):
        known = (leaf for leaf in jax.tree.leaves(part.params) if not is_traced(leaf))
        for leaf in (leaf for leaf in known if leaf.dtype.kind in "iu" and leaf.size):
            if not np.array_equal(_canonical(leaf), leaf):
                raise JemtoError(
                    f"params hold whole numbers up to {np.abs(leaf).max():,}, and a {dtype.name} run has only 32 bits "
                    "for them; subtract an offset, or use dtype float64"
                )

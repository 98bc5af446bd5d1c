"""What passes between init, ask and tell."""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array

from jemto.errors import MAX_COUNT
from jemto.operators.orders import Orders
from jemto.operators.population import Population, where
from jemto.problem import Measured


class Sizes(NamedTuple):
    """(K, D) of the variables that may have any size; see `core.any_size`.

    Attributes:
        one_signed: which genes are 0 where their variable is on its bound, and grow evenly from there.
        highest: the decade up to which a variable is drawn without cause; NaN for one that has a start, or is no such.
    """

    one_signed: Array
    highest: Array


class Guide(NamedTuple):
    """Where the user wants the search to start, from `x0` or a guess.

    Attributes:
        home: (K, D) that point of the cube; NaN for a gene that is left to chance.
        scale: (K, D) for a gene without bounds, the length of one scale at home; 0 for the others.
        radius: (K, N) how far from a given point each row of the first population was drawn in the
            bounded genes: 0 for such a point itself, and NaN for a row drawn anywhere.
        sizes: None unless some variable may have any size.
    """

    home: Array
    scale: Array
    radius: Array
    sizes: Sizes | None = None


class Cells(NamedTuple):
    """(K, D) the width of one value in each discrete gene, 0 in the others; and which genes are choices.

    `orders` is None unless some task has a permutation.
    """

    width: Array
    unordered: Array
    orders: Orders | None = None


class Tasks(NamedTuple):
    """What a method knows of its tasks; the first five fields are (K,). Cost is sign · objective.

    `sign` is (K, M) if the objectives of a task differ in it.

    The other fields are None unless some task needs them.
    """

    dims: Array
    sign: Array
    start: Array
    budget: Array
    target: Array
    guide: Guide | None = None
    cells: Cells | None = None
    objectives: Array | None = None  # (K,) if tasks differ in their number. Those that one lacks cost 0.


class Trial(NamedTuple):
    """The fresh evaluations of noisy tasks' recommended points; see `core.noise`. Fields are (K,) unless said.

    Attributes:
        lucky: (K, 1) the best single evaluation, which is all that a method sees.
        candidates: (K, C, D) of the trial under way, which has had `done` of its `length` evaluations.
        totals: (K, C + 1, 3) count, cost and violation, summed for each candidate and then for the winner.
        squares: the winner's summed squared deviations.
        error: the standard error of the best value; NaN until a trial has ended.
    """

    noisy: Array
    lucky: Population
    candidates: Array
    done: Array
    length: Array
    final: Array
    totals: Array
    squares: Array
    error: Array


class Convergence(NamedTuple):
    """What tells when a task has stood still for long enough; see `core.convergence`. Fields are (K,) unless said.

    Attributes:
        records: (K, n) its scores at their last improvements, of which the `first` finite one shows their size.
        improved_at, longest: its evaluations at the last improvement, and the most that one has taken.
    """

    records: Array
    first: Array
    improved_at: Array
    longest: Array
    stopped: Array


class Ending(NamedTuple):
    """What a method tells of its run that goes by descents.

    Attributes:
        converged: (K,) whether a descent has converged at each task's best point.
        hands_over: whether it has stopped, and left its unfinished tasks to the next phase; None if it never does.
    """

    converged: Array
    hands_over: Array | None


class State(NamedTuple):
    """A run between two generations.

    Attributes:
        evaluations: (K,) spent so far.
        best: the best point ever told, (K, 1, D); with M objectives, the best for each, (K, M, D).
        memory: the method's own pytree.
        slack: (K,) the violation that is first forgiven, if there are equalities; see `core.epsilon_level`.
        trial: None unless a task is noisy. Such a task's `best` is its latest trial's verdict.
        convergence: None unless tasks stop once they have converged.
        front: the archive of non-dominated points, if the method keeps one; free rows cost +inf.

    Examples:
        >>> problem, method = jemto.get_problem("synthetic", tasks=3, dim=2), jemto.get_algorithm("de")
        >>> state = method.init(jax.random.key(0), problem, budget=500)
        >>> state.population.u.shape, bool(state.done)
        ((3, 100, 2), False)
    """

    key: Array
    generation: Array
    tasks: Tasks
    evaluations: Array
    population: Population
    best: Population
    memory: Any
    slack: Array | None = None
    trial: Trial | None = None
    convergence: Convergence | None = None
    front: Population | None = None
    ending: Ending | None = None

    @property
    def members(self) -> Population:
        """The points from which the fronts are reported."""
        return self.population if self.front is None else self.front

    @property
    def has_objective(self) -> Array:
        """(K, M) which of several objectives each task has."""
        tasks, most = self.best.cost.shape[:2]
        counts = jnp.full(tasks, most) if self.tasks.objectives is None else self.tasks.objectives
        return jnp.arange(most) < counts[:, None]

    @property
    def best_f(self) -> Array:
        """(K,) best objective values, or (K, M) of each objective alone; NaN until one is finite."""
        cost = self.best.cost
        cost = cost[:, 0] if cost.ndim == 2 else jnp.diagonal(cost, axis1=1, axis2=2)
        cost = cost if self.tasks.objectives is None else jnp.where(self.has_objective, cost, jnp.nan)
        return jnp.where(jnp.isfinite(cost), where(self.tasks.sign < 0, -cost, cost), jnp.nan)

    @property
    def best_u(self) -> Array:
        """(K, D) the points of the unit cube that gave `best_f`, or (K, M, D)."""
        return self.best.u[:, 0] if self.best.cost.ndim == 2 else self.best.u

    @property
    def started(self) -> Array:
        """(K,) which tasks have an evaluated population, and so can be sources."""
        return self.evaluations > 0

    @property
    def finished(self) -> Array:
        """(K,) which tasks have spent their budget, converged or reached their target."""
        spent = self.evaluations >= self.tasks.budget
        if self.convergence is not None:
            spent |= self.convergence.stopped
        if self.best.cost.ndim == 3:
            return spent
        reached = self.best.cost[:, 0] <= self.tasks.target
        if self.trial is not None:
            reached &= ~(self.trial.noisy & jnp.isnan(self.trial.error))
        return spent | (reached if self.best.violation is None else reached & (self.best.violation[:, 0] == 0))

    @property
    def _running(self) -> Array:
        """(K,) which tasks have joined, and have yet to finish."""
        return ~self.finished & (self.started | (self.tasks.start <= self.clock))

    @property
    def converged(self) -> Array:
        """(K,) which tasks have stopped as converged, with a finite value."""
        found = jnp.isfinite(self.best.cost).reshape(len(self.evaluations), -1).all(1)
        if self.ending is not None:
            return found & self.ending.converged
        return found & (False if self.convergence is None else self.convergence.stopped)

    @property
    def done(self) -> Array:
        """Whether every task has finished."""
        return self.finished.all()

    @property
    def clock(self) -> Array:
        """Time in evaluations: the least start + evaluations of any unfinished task."""
        return jnp.where(self.finished, MAX_COUNT + 1, self.tasks.start + self.evaluations).min()

    @property
    def progress(self) -> Array:
        """(K,) the share of its budget that each task has spent; 1 once it has finished."""
        return jnp.where(self.finished, 1, self.evaluations / self.tasks.budget).astype(self.population.u.dtype)


class Batch(NamedTuple):
    """Points to evaluate. Hand it back to `tell` unchanged.

    Attributes:
        u: (K, P, D) in the unit cube.
        active: (K, P) which rows count. The values told for the others are ignored.
        key: a JAX key for noisy objectives.
        notes: what the method needs to remember about these points.

    Examples:
        >>> problem, method = jemto.get_problem("synthetic", tasks=3, dim=2), jemto.get_algorithm("de")
        >>> state = method.init(jax.random.key(0), problem, budget=500)
        >>> batch, state = method.ask(state)
        >>> batch.u.shape, batch.active.shape
        ((3, 100, 2), (3, 100))
    """

    u: Array
    active: Array
    key: Array
    notes: Any

    @property
    def draws(self) -> Array | None:
        """(K, P) for noisy tasks, which of a task's draws of noise each row should get."""
        return getattr(self.notes, "draws", None)


class Proposal(NamedTuple):
    """A method's (K, P, D) children, P ≥ N. Only each task's first `count` are evaluated; all by default.

    Examples:
        >>> def propose(self, key, state):
        ...     return jemto.algorithms.Proposal(1 - state.population.u)
    """

    u: Array
    notes: Any = None
    count: Array | int | None = None  # type: ignore[assignment]


class Outcome(NamedTuple):
    """The evaluated proposal. Rows outside `bred` (K, P) were not evaluated and cost +inf.

    Examples:
        >>> from jemto.operators import selection
        >>> def update(self, key, state, outcome):
        ...     return selection.elitist(state.population, outcome.offspring), state.memory
    """

    offspring: Population
    bred: Array
    notes: Any

    @property
    def measured(self) -> Measured:
        """All that was told of the offspring, such as their constraints and residuals, as far as that is known."""
        return Measured(None)


class Informed(Outcome):
    """An outcome that knows what was `measured`. It still unpacks into three."""

    _measured = Measured(None)

    def __new__(cls, offspring: Population, bred: Array, notes: Any, measured: Measured | None = None) -> Self:
        outcome = super().__new__(cls, offspring, bred, notes)
        outcome._measured = measured or Measured(None)
        return outcome

    @property
    def measured(self) -> Measured:
        return self._measured

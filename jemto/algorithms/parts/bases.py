"""Settings and steps that several transferring methods share."""

import math
from typing import Any, ClassVar, cast

import jax.numpy as jnp
from jax import Array, lax

from jemto.backend.control import settled
from jemto.core.base import Algorithm
from jemto.core.settings import Settings, setting
from jemto.core.state import Outcome, Proposal, State
from jemto.errors import JemtoError
from jemto.operators import covariance
from jemto.operators.indexing import pick
from jemto.operators.population import Population, better, choose, discard, head, leader, moments, take
from jemto.operators.selection import shrunk_size
from jemto.problem import Problem
from jemto.transfer import das, partners


class DimensionAware(Settings):
    """Optional dimension-aware selection on a method's transfers.

    Args:
        das: cross over only the genes on which the two tasks agree.
        das_rate: how fast a gene's crossover probability falls with divergence; 10**-eta in the paper.
    """

    das: bool = False
    das_rate: float = setting(1e-3)

    def filter_genes(
        self, key: Array, state: State, child: Array, parent: Array, source: Array, choice: Array | None = None
    ) -> Array:
        """Undo some genes of (K, P, D) children drawn from `source`, (K, P) or (K, 1).

        With a (K, P) `choice`, `source` is a (K, L) table from which each child has chosen.
        """
        if not self.das:
            return child
        if choice is not None and source.shape[1] >= choice.shape[1]:
            source, choice = settled(pick(source, choice)), None
        probability = das.crossover_probability(*self.gene_moments(state), source, self.das_rate)
        if choice is not None:  # A GPU too should work it out once for each partner, rather than for each child.
            probability = pick(lax.optimization_barrier(probability), choice)
        return das.select_genes(key, child, parent, probability)

    def gene_moments(self, state: State) -> tuple[Array, Array]:
        """Each task's mean and variance, (K, D)."""
        return moments(state.population.u, cast(Algorithm, self)._in_use(state), jnp.float32)

    def report(self, state: State) -> dict[str, Array]:
        return dict(zip(("mean", "variance"), self.gene_moments(state), strict=True)) if self.das else {}


class Scalable(Settings):
    """The switch from a method as it is published to a form in which little passes between devices.

    Args:
        exact_up_to: with more tasks than this, each offers the others only a few members a generation.
    """

    exact_up_to: int = setting(256, 1)


class Partnered(Scalable):
    """With more than `exact_up_to` tasks, partner lists also take the place of all pairs.

    Args:
        partners: how many each task then keeps.
    """

    partners: int = setting(15, 1, 1024)

    def partner_table(self, key: Array, problem: Problem) -> Array:
        """The first (K, L) table."""
        tasks = problem.num_tasks
        length = tasks if tasks <= self.exact_up_to else self.partners + 1
        return partners.initial(key, tasks, length, problem.neighbours)


class SeveralObjectives(Settings):
    """A method that takes tasks with several objectives.

    Args:
        front_size: keep an archive of up to so many non-dominated points, and report it as the front.
            With 0, the front is that of the last population.
    """

    multiobjective: ClassVar[bool] = True
    front_size: int = setting(0, 0, 2**14)


class Shrinking(Algorithm):
    """A population kept best first, whose last rows fall out of use as the budget is spent.

    Args:
        final_population: the size falls linearly to this.
    """

    final_population: int = setting(30, 2)

    def size(self, state: State) -> Array:
        """(K,) rows in use."""
        size = shrunk_size(self.population, self.final_population, state.progress)
        return settled(jnp.minimum(size, state.population.u.shape[1]))

    def _in_use(self, state: State) -> Array:
        return self.size(state)

    def cull(self, state: State, population: Population) -> Population:
        """Give the worst cost to the rows out of use."""
        return discard(population, jnp.arange(population.u.shape[1]) < self.size(state)[:, None])

    def capacity(self, progress: float) -> int:
        # Each size is compiled on its own. A second one halves the masked rows.
        start, end = self.population, min(self.population, self.final_population)
        sizes = [math.ceil(start * (end / start) ** (stage / 2)) for stage in range(2)]
        return min(size for size in sizes if size >= start + (end - start) * progress)


class Solver(Algorithm):
    """A single-task method, which a transfer framework can wrap.

    Examples:
        >>> jemto.algorithms.MaTDE(solver=jemto.algorithms.DE(scale=0.7)).settings["scale"]
        0.7
    """

    phases: ClassVar[int] = 1
    """Rounds of ask and tell in one generation."""

    @property
    def _in_turn(self) -> bool:
        """Whether its memory is `in_turn.Turns`, and its notes are the order of that one's `batch`."""
        return False

    def adopt(self, memory: Any, population: Population, replaced: Array) -> Any:
        """The memory after a framework has put new points in the `replaced` (K, N) rows."""
        return memory


class Framework(DimensionAware, Algorithm):
    """A method that adds transfer to a `solver`, whose memory it keeps in the field `solver` of its own."""

    solver: Solver
    _takes_turns: ClassVar[bool] = False  # Whether it can follow a solver whose children come in turn.

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.solver, Solver):
            raise JemtoError(f"solver must be GA(), DE(), PSO(), ABC() or another Solver, not {self.solver!r}")
        if self.solver._in_turn and not self._takes_turns:
            raise JemtoError(f'{self.name} needs a whole generation in one batch, so it cannot take survival="at-once"')

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if self.solver._in_turn:
            self.solver.check(problem)

    def _revised_for(self, problem: Problem) -> int:
        return self.solver._revised_for(problem)

    def solver_proposal(self, key: Array, state: State) -> Proposal:
        """The solver's own children."""
        return self.solver.propose(key, state._replace(memory=state.memory.solver))

    def solver_update(self, key: Array, state: State, outcome: Outcome) -> tuple[Population, Any]:
        """The solver's selection, and its next memory."""
        return self.solver.update(key, state._replace(memory=state.memory.solver), outcome)

    def hand_over(self, key: Array, state: State, children: Array, row: Array, task: Array) -> Array:
        """The (K, N) `row` of `task` in every place of `children`; own rows stay where they are."""
        row = jnp.where(task == partners.own_task(len(task)), jnp.arange(children.shape[1], dtype=jnp.int32), row)
        return self.filter_genes(key, state, pick(children, row, task), children, task)


def per_task(state: State, value: Any) -> Array:
    """`value` once for each task, (K,)."""
    return jnp.broadcast_to(value, state.evaluations.shape)


def stretch_for(state: State, search: covariance.Search) -> Array:
    """`covariance.margin` for the state's discrete genes, or ones (1, 1) if there are none."""
    cells = state.tasks.cells
    return jnp.ones((1, 1), search.mean.dtype) if cells is None else covariance.margin(search, cells.width)


class Elites(Algorithm):
    """One point a task, replaced by any child that is no worse. Such methods need descriptors.

    Args:
        population: children a task and generation. Its row 0 holds the point.
    """

    population: int = setting(1, 1, 2**20)

    def check(self, problem: Problem) -> None:
        super().check(problem)
        if problem.neighbourhood is None:
            raise JemtoError(f"{self.name} needs descriptors; pass them to the problem, or use another method")

    def survivors(self, state: State, outcome: Outcome) -> tuple[Population, Array]:
        """The next population, and (K, P) which children were no worse than the point."""
        elite, child = leader(state.population), leader(outcome.offspring)
        elite = choose(outcome.bred.any(1, keepdims=True) & ~better(elite, child), child, elite)
        wins = outcome.bred & ~better(head(state.population, 1), outcome.offspring)
        return take(elite, jnp.zeros(outcome.bred.shape, jnp.int32)), wins

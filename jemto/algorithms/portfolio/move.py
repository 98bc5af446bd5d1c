"""What a move is: a small search with its own memory, which asks for rows, proposes points for them, and learns."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.algorithms.portfolio.shared import Advice, Shared
from jemto.backend.jaxprs import size_of
from jemto.core.state import State
from jemto.operators.population import Population, used_genes
from jemto.problem import Measured, Problem

FORGETTING = 0.1  # Credit remembers about ten generations.
_LEAST_CLAIM = 0.03  # Keeps a failing move on trial.
_CLAIM_PER_CREDIT = 0.6

_WORKING_COPIES = 3.3  # Of its memory, by what XLA plans for the usual moves.


class View(NamedTuple):
    """What a move may read. Of the other moves it sees only what they have `shared`.

    Attributes:
        settings: the portfolio.
        credit: (K,) how often it has lately succeeded.
        notes: its own on this generation; None until it has proposed.
    """

    state: State
    settings: Any
    memory: Any
    credit: Array
    notes: Any
    shared: Shared


class Claim(NamedTuple):
    """What a move asks of a generation that it shares; each field is (K,).

    Attributes:
        rows: it needs these in any case.
        weight: its claim on the rows that are left.
    """

    rows: ArrayLike = 0
    weight: ArrayLike = 0.0


class Wish(NamedTuple):
    """What a `Solo` asks for; each field is (K,).

    Attributes:
        rows: of its next turn.
        odds: its evaluations for each one of the later solos' and the team's, while it sets as many records.
        least: the odds that it gets whoever sets the records.
    """

    rows: Array
    odds: Array
    least: ArrayLike = 0.0


class Block(NamedTuple):
    """A move's consecutive rows: (K,) the first and their count, and (K, P) every row's distance from the first."""

    first: Array
    count: Array  # type: ignore[assignment]
    place: Array

    @property
    def mask(self) -> Array:
        """(K, P) its rows."""
        return (self.place >= 0) & (self.place < self.count[:, None])

    def rows(self, places: ArrayLike) -> Array:
        """(K, n) the rows at some places, kept inside the generation."""
        return jnp.minimum(self.first[:, None] + places, self.place.shape[1] - 1).astype(jnp.int32)


class Feedback(NamedTuple):
    """An evaluated generation. Rows that were not evaluated cost +inf.

    Attributes:
        costs: the `offspring` without their genes.
        rank: (K, P) each row's place, 0 for the best.
        record: (K, P) which rows beat the best so far.
        born: (K,) the tasks whose first population has just been evaluated, and which have no rows yet.
        evaluated: (K,) how many rows were.
        block: the move's own, without the rows that were not evaluated.
    """

    offspring: Population
    costs: Population
    measured: Measured
    rank: Array
    record: Array
    born: Array
    evaluated: Array
    block: Block

    @property
    def set_record(self) -> Array:
        """(K,) whether the generation's best row is a record, and one of the move's own."""
        return (self.record & self.block.mask & (self.rank == 0)).any(1)


class Lesson(NamedTuple):
    """What a move has learned.

    Attributes:
        success: (K,) for its credit.
        shared: `View.shared`, with what it has found out for the moves that learn after it.
        advice: for the move that leads the search.
        population: a new one, from the move that keeps it.
    """

    memory: Any
    success: Array
    shared: Shared | None = None
    advice: Advice | None = None
    population: Population | None = None


@dataclass(frozen=True)
class Move:
    """Its fields, and so whatever it does with them, are fixed in the compiled program."""

    name: ClassVar[str]
    first_credit: ClassVar[float] = 0.2
    reorders: ClassVar[bool] = False  # If not, its points get the permutations of the best one.

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Any:
        """Its first memory. The population is drawn, but not yet evaluated."""
        return None

    def working_bytes(self, memory: Any) -> int:
        """About what an accelerator holds for it in a generation, beside its `memory`."""
        return int(_WORKING_COPIES * size_of(memory))

    def offer(self, view: View) -> Shared:
        """`view.shared`, with what it has for the other moves."""
        return view.shared

    def claim(self, key: Array, view: View) -> Claim:
        """What it asks of the next generation."""
        raise NotImplementedError

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, Any]:
        """(K, P, D) points, of which those in `block` are used, and its notes."""
        raise NotImplementedError

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        """From the evaluated generation. `view.shared` is as the moves that have learned before it have left it."""
        raise NotImplementedError

    def heed(self, memory: Any, advice: Advice) -> Any:
        """Its memory after another move's advice."""
        return memory

    def report(self, view: View) -> dict[str, Array]:
        """What it adds to the history."""
        return {}

    def shares(self, weight: Array) -> dict[str, Array]:
        """Its (K,) share of the rows under its names in the history."""
        return {self.name: weight}

    def draws(self, block: Block) -> Array:
        """(K, P) for noisy tasks: rows with equal numbers get the same noise. By default all do."""
        return jnp.zeros_like(block.place)

    def recommended(self, view: View) -> list[Array]:
        """(K, D) points that it believes in, for the trials of noisy tasks."""
        return []


@dataclass(frozen=True)
class Solo(Move):
    """A move that needs many generations but few rows, and so takes whole ones for itself. It has no `claim`."""

    def rows(self, dim: int) -> int:
        """The most that a turn takes."""
        raise NotImplementedError

    def wish(self, view: View) -> Wish:
        """What it asks for now."""
        raise NotImplementedError

    def opens(self, state: State, memory: Any) -> Array | bool:
        """(K,) the tasks that it begins with at once, before their first population has been evaluated."""
        return False

    @property
    def label(self) -> str:
        """Its name in the history."""
        return self.name


def earned(credit: Array) -> Array:
    """The usual weight of a move with this credit."""
    return _LEAST_CLAIM + _CLAIM_PER_CREDIT * credit


def with_best_orders(state: State, points: Array) -> Array:
    """(K, P, D) points with the permutations of the best one."""
    orders = state.tasks.cells and state.tasks.cells.orders
    return points if orders is None else jnp.where(orders.is_key[:, None], state.best.u, points)


def searched(state: State) -> Array:
    """The genes that are no keys of a permutation: (K,) how many of the first, or (K, D) which."""
    orders, dims = state.tasks.cells and state.tasks.cells.orders, state.tasks.dims
    if orders is None:
        return dims
    used = used_genes(dims, orders.length.shape[1])
    return jnp.where((used & ~orders.is_key).any(1, keepdims=True), used & ~orders.is_key, used)

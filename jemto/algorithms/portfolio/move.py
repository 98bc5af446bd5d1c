"""What a move is: a small search with its own memory, which claims rows, proposes points for them, and learns."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jemto.core.state import State
from jemto.operators.population import Population
from jemto.problem import Measured, Problem

FORGETTING = 0.1  # Credit remembers about ten generations.
_LEAST_CLAIM = 0.03  # Keeps a failing move on trial.
_CLAIM_PER_CREDIT = 0.6


class View(NamedTuple):
    """What a move may read.

    Attributes:
        settings: the portfolio.
        memories: every move's, by name. A move that works with another reads, and may replace, that one's.
        credit: (K,) by name, how often each has lately succeeded.
        notes: by name, those of the moves that have proposed so far in this generation.
    """

    state: State
    settings: Any
    memories: dict[str, Any]
    credit: dict[str, Array]
    notes: dict[str, Any]


class Claim(NamedTuple):
    """What a move asks of a generation; each field is (K,).

    Attributes:
        rows: it needs these in any case.
        weight: its claim on the rows that are left.
        alone: it takes the generation for itself, with just its `rows`.
    """

    rows: ArrayLike = 0
    weight: ArrayLike = 0.0
    alone: ArrayLike = False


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
        blocks: every move's by name, without the rows that were not evaluated.
        success: (K,) by name, that of the moves that have learned so far in this generation.
    """

    offspring: Population
    costs: Population
    measured: Measured
    rank: Array
    record: Array
    born: Array
    blocks: dict[str, Block]
    success: dict[str, Array]

    def set_record(self, block: Block) -> Array:
        """(K,) whether the generation's best row is a record, and one of this block's."""
        return (self.record & block.mask & (self.rank == 0)).any(1)


class Lesson(NamedTuple):
    """What a move has learned.

    Attributes:
        memories: new ones by name: its own, and any other that it has changed.
        success: (K,) for its credit.
        judged: (K,) whether this generation counts for that credit; by default all that the moves have shared.
        population: a new one, from the move that keeps it.
    """

    memories: dict[str, Any]
    success: Array
    judged: Array | None = None
    population: Population | None = None


@dataclass(frozen=True)
class Move:
    """Its fields, and so whatever it does with them, are fixed in the compiled program."""

    name: ClassVar[str]
    first_credit: ClassVar[float] = 0.2

    def rows(self, population: int, dim: int) -> int:
        """The rows that a generation must have for it."""
        return population

    def start(self, key: Array, state: State, problem: Problem, settings: Any) -> Any:
        """Its first memory. The population is drawn, but not yet evaluated."""
        return None

    def claim(self, key: Array, view: View) -> Claim:
        """What it asks of the next generation."""
        raise NotImplementedError

    def propose(self, key: Array, view: View, block: Block) -> tuple[Array, Any]:
        """(K, P, D) points, of which those in `block` are used, and its notes."""
        raise NotImplementedError

    def learn(self, key: Array, view: View, feedback: Feedback) -> Lesson:
        """From the evaluated generation. `view` has the memories of the moves that have learned before it."""
        raise NotImplementedError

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


def earned(credit: Array) -> Array:
    """The usual weight of a move with this credit."""
    return _LEAST_CLAIM + _CLAIM_PER_CREDIT * credit

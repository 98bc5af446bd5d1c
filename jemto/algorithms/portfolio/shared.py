"""All that passes from one move to another."""

from typing import NamedTuple, TypeVar

from jax import Array

from jemto.operators import covariance
from jemto.operators.population import Population

T = TypeVar("T")


class Lead(NamedTuple):
    """The main search. Fields are (K,) unless said.

    Attributes:
        centre, stride: (K, D) where it stands, and its last move.
        step: its spread.
        trust: from 0 to 1; it falls with each fruitless search.
        idle: whether it is only refining, and can spare samples.
        ended: (K, 1) the best of a search that has just ended, at infinite cost elsewhere.
    """

    centre: Array
    stride: Array
    step: Array
    trust: Array
    idle: Array
    restarts: Array
    ended: Population


class Judgement(NamedTuple):
    """A generation's (K, P) `costs` as the main search compares them, and the (K, 1) `best` of its own rows."""

    costs: Population
    best: Population


class Shared(NamedTuple):
    """A field is None unless some move offers it.

    Attributes:
        partners: (K, L) each task's, itself included.
        local_step: (K,) the scale on which changes of single genes are succeeding; NaN where they are not.
        predicted: (K, D) an optimum that is averaged over many samples.
        white: (K, P // 2, D) the noise that the main search has drawn for this generation.
        nearness: (K, L) the partners' ranks by the distance between the tasks' searches in this generation.
        nearest_helped: (K,) whether near partners' centres have just beaten the main search.
        prediction_beaten: (K,) whether another centre has just beaten the `predicted` one.
    """

    lead: Lead | None = None
    partners: Array | None = None
    local_step: Array | None = None
    predicted: Array | None = None
    white: Array | None = None
    nearness: Array | None = None
    judgement: Judgement | None = None
    nearest_helped: Array | None = None
    prediction_beaten: Array | None = None


class Jump(NamedTuple):
    """The main search of the tasks in `which` (K,) should move to a (K, D) `centre`, with a (K,) `step`."""

    which: Array
    centre: Array
    step: Array


class Scouted(NamedTuple):
    """Another `search` has ended with this (K, 1) `best`: (K,) in vain if `spent`, and to take over if `promoted`."""

    search: covariance.Search
    best: Population
    spent: Array
    promoted: Array


Advice = Jump | Scouted


def offered(value: T | None) -> T:
    """A field of `Shared` without which a move is never chosen."""
    assert value is not None
    return value

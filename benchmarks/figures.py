"""A measured figure, and the bound that it must keep."""

import math
from typing import NamedTuple


class Options(NamedTuple):
    """Of a run. Figures are reported on seeds from 0, and tuned on seeds from 1,000."""

    first_seed: int = 0
    with_peers: bool = True

    def seeds(self, count: int) -> list[int]:
        return list(range(self.first_seed, self.first_seed + count))


class Bound(NamedTuple):
    """At most, or else at least, `factor` times the release's figure plus `offset`. A factor of 0 needs no record."""

    is_upper: bool
    factor: float
    offset: float

    def limit(self, recorded: float | None) -> float:
        """NaN, which no figure keeps, if it needs a record and has none."""
        if not self.factor:
            return self.offset
        return math.nan if recorded is None else self.factor * recorded + self.offset


def at_most(limit: float) -> Bound:
    return Bound(True, 0, limit)


def at_least(limit: float) -> Bound:
    return Bound(False, 0, limit)


def no_higher(factor: float = 1, plus: float = 0) -> Bound:
    """Than the release's, within what other seeds would change."""
    return Bound(True, factor, plus)


def no_lower(minus: float) -> Bound:
    """Than the release's, within what other seeds would change."""
    return Bound(False, 1, -minus)


class Figure(NamedTuple):
    """With the same figure of a `peer`, if one has been measured."""

    name: str
    value: float
    bound: Bound
    peer: str | None = None
    peers_value: float | None = None

"""Lining up the variables of unlike spaces by name, since methods transfer gene by gene."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np

from jemto.space.structure import Space


def line_up(spaces: Sequence[Space], settled: int = 0) -> list[Space]:
    """The spaces, moved so that variables of one name read one gene. The first `settled` stay as they are.

    Names that never occur together may share a gene, which keeps the dimension small.
    """
    if len(set(spaces)) < 2:
        return list(spaces)
    names = {space: _distinct(space.element_names) for space in spaces}
    holders: dict[str, list[Space]] = defaultdict(list)
    for space, own in names.items():
        for name in own:
            holders[name].append(space)

    gene: dict[str, int] = {}
    taken: dict[Space, set[int]] = defaultdict(set)

    def assign(name: str, index: int) -> None:
        gene[name] = index
        for space in holders[name]:
            taken[space].add(index)

    for space in spaces[:settled]:
        for name, index in zip(names[space], space.genes.tolist(), strict=True):
            if name not in gene:
                assign(name, index)
    # The commonest names come first, so that few tasks have a gap among their genes.
    lowest: dict[tuple[int, ...], int] = defaultdict(int)
    for name in sorted((name for name in holders if name not in gene), key=lambda name: -len(holders[name])):
        company = tuple(map(id, holders[name]))
        lowest[company] = _first_free([taken[space] for space in holders[name]], lowest[company])
        assign(name, lowest[company])
    return [*spaces[:settled], *(space.on(_own_genes(names[space], gene)) for space in spaces[settled:])]


def _distinct(names: list[str]) -> list[str]:
    """{"a.b": ...} and {"a": {"b": ...}} spell the same name."""
    seen: Counter[str] = Counter()
    numbered = []
    for name in names:
        numbered.append(f"{name}#{seen[name]}")
        seen[name] += 1
    return numbered


def _first_free(taken: list[set[int]], start: int = 0) -> int:
    return next(index for index in itertools.count(start) if not any(index in own for own in taken))


def _own_genes(names: list[str], gene: dict[str, int]) -> np.ndarray:
    """A new space may join two names that settled ones put on one gene; the second then takes a free one."""
    wanted, used, genes = {gene[name] for name in names}, set[int](), []
    for name in names:
        genes.append(_first_free([wanted, used]) if gene[name] in used else gene[name])
        used.add(genes[-1])
    return np.array(genes)

"""Finding the folder that holds a cell's work, by how the problem behaves rather than by a name."""

import itertools
import re
import warnings
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.compat.earlier_calls import as_begun
from jemto.core.request import Request
from jemto.core.start import float_type_for
from jemto.evaluation import tracing
from jemto.evaluation.host import Caller
from jemto.storage import identity, source
from jemto.storage.checkpoint import Checkpoint, holds_work
from jemto.study import manifest
from jemto.study.plan import Cell, folder_name
from jemto.system.archive import DamagedFile

_KIND = re.compile(r"([0-9a-f]{16})-[0-9a-f]{8}(-\d+)?$")


class Place(NamedTuple):
    """A cell's folder, and whether the work in it has just been found to be the cell's."""

    folder: str
    checked: bool = False


class Finder:
    """Looks through a study's folder. It writes nothing."""

    def __init__(self, out: Path, dtype: str, verify: bool) -> None:
        self._out, self._dtype, self._verify = out, np.dtype(dtype), verify
        self._previous = manifest.folders(out)
        self._owners: dict[str, str] = {}
        self._by_kind: dict[str | None, list[str]] = defaultdict(list)
        for path in sorted((out / "cells").glob("*")):
            self._by_kind[_kind(path.name)].append(path.name)

    def find(self, cell: Cell, caller: Caller) -> Place:
        """The stored work that the cell can keep, or else a free folder."""
        dtype = float_type_for(cell.problem, self._dtype)
        with jax.enable_x64(dtype == np.float64), tracing.full_precision():
            request = None
            for name in self._candidates(cell):
                folder = manifest.cell_folder(self._out, name)
                request = request or Request(cell.problem, cell.algorithm, cell.budget, None, None, dtype)
                with warnings.catch_warnings(action="ignore"):  # The run itself says so.
                    begun = as_begun(folder, cell.problem, dtype, True)[0]
                store = Checkpoint(folder, request if begun is cell.problem else request.with_problem(begun))
                own_caller = caller if begun is cell.problem else Caller(begun, caller.skip, caller.limits)
                try:
                    fits = not store.empty and store.objection(self._verify, own_caller, cell.explicit) is None
                except DamagedFile as error:
                    warnings.warn(f"{error}; that cell runs again", stacklevel=2)
                    continue
                if fits and _can_grow(cell, store):
                    self._owners[name] = cell.problem_label
                    return Place(name, checked=True)
        return self.free(cell)

    def free(self, cell: Cell) -> Place:
        """The first of the cell's own names that holds no work. Jobs that share a plan agree on it."""
        names = (cell.folder + f"-{number}" * (number > 1) for number in itertools.count(1))
        known = set(self._by_kind[_kind(cell.folder)])
        return Place(next(name for name in names if name not in known or not self._has_work(name)))

    def _has_work(self, name: str) -> bool:
        return holds_work(manifest.cell_folder(self._out, name))

    def _candidates(self, cell: Cell) -> Iterator[str]:
        """Likeliest first. Another problem's label may hide the same problem, but only a check can tell."""
        alike = self._by_kind[_kind(cell.folder)]
        names = [self._previous.get((cell.problem_label, cell.method_label))]
        names += [name for name in alike if name.startswith(cell.folder)] + (alike if self._verify else [])
        names += [_name_in_format_1(cell, self._dtype.name)] if self._by_kind[None] else []
        for name in dict.fromkeys(names):
            if name and self._owners.get(name, cell.problem_label) == cell.problem_label and self._has_work(name):
                yield name


def _kind(name: str) -> str | None:
    """The hash in a folder's name that leaves out the labels; None in format 1."""
    found = _KIND.search(name)
    return found[1] if found else None


def _can_grow(cell: Cell, store: Checkpoint) -> bool:
    """An older revision's cell is kept as it is, and finished if it was under way, but takes no further seeds."""
    if set(cell.seeds) <= set(store.runs.seeds) or store.steps.exist:
        return True
    revisions = store.revisions()
    if not revisions or store.request.revision in revisions:
        return True
    warnings.warn(
        f"{cell.method_label} on {cell.problem_label} lacks seeds, and its stored ones come from revision "
        f"{max(revisions)} of the method, now at {store.request.revision}. "
        f"All run anew; the old ones stay in {store.folder}",
        stacklevel=2,
    )
    return False


def _name_in_format_1(cell: Cell, dtype: str) -> str:
    algorithm = cell.algorithm
    posed_as: Any = source.of_problem(cell.problem), cell.budget, dtype
    digest = source.digest(posed_as, source.of_algorithm(algorithm), identity.chosen(algorithm))
    return folder_name(cell.problem, algorithm, digest)

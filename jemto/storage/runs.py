"""The results in a checkpoint folder.

seed-S.npz          a seed's finished run, perhaps under a smaller budget than today's
earlier-S.npz       an unfinished run that the seed goes on from, such as one whose first phase has handed over
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

from jemto.results.result import Result
from jemto.system import archive


def mark_of(run: Result | None) -> int:
    """A number that grows with each part of a seed's run. A step notes that of the part which it follows."""
    return 0 if run is None else int(run.evaluations.sum(dtype=int) + run.budget.sum(dtype=int))


class Runs:
    """Every process of a job makes the same calls; only the `leader` writes."""

    def __init__(self, folder: Path, leader: bool = True) -> None:
        self._folder, self._leader = folder, leader
        self._marks: dict[int, int] = {}

    def _path(self, seed: int, complete: bool) -> Path:
        return self._folder / f"{'seed' if complete else 'earlier'}-{seed}.npz"

    def _numbers(self, kind: str) -> list[int]:
        numbers = (path.stem.partition("-")[2] for path in self._folder.glob(f"{kind}-*.npz"))
        return sorted(int(number) for number in numbers if number.isdigit())

    @property
    def seeds(self) -> list[int]:
        """Those that have finished."""
        return self._numbers("seed")

    @property
    def exist(self) -> bool:
        """Whether there is any."""
        return bool(self.seeds or self._numbers("earlier"))

    def __iter__(self) -> Iterator[Result]:
        """The latest readable one of each seed."""
        runs = (self._read(seed, warn=False) for seed in dict.fromkeys(self.seeds + self._numbers("earlier")))
        return (run for run in runs if run is not None)

    def latest(self, seed: int) -> Result | None:
        """That which has come furthest."""
        return self._read(seed, warn=True)

    def _read(self, seed: int, warn: bool) -> Result | None:
        runs = []
        for path in filter(Path.exists, (self._path(seed, True), self._path(seed, False))):
            try:
                runs.append(Result.load(path))
            except archive.DamagedFile as error:
                if warn:
                    warnings.warn(f"{error}; that seed runs again", stacklevel=2)
        latest = max(runs, key=mark_of, default=None)
        self._marks[seed] = mark_of(latest)
        return latest

    def mark(self, seed: int) -> int:
        """That of the latest."""
        if seed not in self._marks:
            self._read(seed, warn=False)
        return self._marks[seed]

    def keep(self, run: Result) -> None:
        """As the latest of its seed."""
        seed = int(run.seeds)
        if self._leader:
            run.save(self._path(seed, run.complete))
            if run.complete:
                self._path(seed, False).unlink(missing_ok=True)
        self._marks[seed] = mark_of(run)

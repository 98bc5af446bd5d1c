"""The runs under way in a checkpoint folder.

step-N/state/       their states, through Orbax, each process writing its own shards
step-N/wave.npz     their history so far; written last, so it marks the step as whole
"""

import glob
import shutil
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jemto.core.sections import Sections
from jemto.errors import JemtoError
from jemto.system import archive
from jemto.system.files import check_room

Arrays = dict[str, np.ndarray]
_COPIES = 2  # Steps kept of each run, in case the newest is damaged later.
_BOOKKEEPING_BYTES = 2**17  # What Orbax writes beside the arrays.
_HEADER = ("seeds", "milestone", "rows", "seconds", "revisions", "milestones", "phase")


@dataclass(frozen=True)
class Saved:
    """Runs that have advanced together. Nothing here depends on the devices or on how runs were batched.

    Attributes:
        seeds: of the runs. One that is solved in sections has a run for each.
        milestone: index of the one being approached, out of `milestones`; format 1 lacks that count.
        rows: of the population.
        phase: its place among those of the request; -1 for the last.
        budget: (K,) under which they began, perhaps padded; None for fits of format 3, which do not tell it.
        records: the history so far by name, each (records, runs, ...).
        host: for tasks on the host, the count of failures and the calls of an unfinished batch.
        states: the state's leaves by name, each (runs, ...). Axes of tasks may be padded.
    """

    seeds: list[int]
    milestone: int
    rows: int
    seconds: float
    revisions: list[int]
    milestones: int | None
    phase: int
    budget: np.ndarray | None
    records: Arrays
    host: Arrays
    states: Arrays

    def only(self, seeds: list[int]) -> "Saved":
        """The runs of some seeds."""
        index = [run for seed in seeds for run, stored in enumerate(self.seeds) if stored == seed]
        return replace(
            self,
            seeds=[self.seeds[run] for run in index],
            seconds=self.seconds * len(index) / len(self.seeds),
            records={name: values[:, index] for name, values in self.records.items()},
            states={name: values[index] for name, values in self.states.items()},
        )

    def in_sections(self, wanted: Sections) -> "Saved":
        """For a device that takes the tasks in other sections. What the method has learned is then lost."""
        stored = Sections(wanted.tasks, self.seeds.count(self.seeds[0]))
        if stored == wanted:
            return self

        def anew(values: np.ndarray) -> np.ndarray:
            if values.ndim == 1 or values.shape[1] < stored.size:
                return values[:: stored.number].repeat(wanted.number, 0)
            return wanted.cut(stored.joined(values[:, : stored.size]))

        curves = {name: values for name, values in self.records.items() if name.startswith("history.")}
        return replace(
            self,
            seeds=[seed for seed in self.seeds[:: stored.number] for _ in range(wanted.number)],
            records={name: np.stack(list(map(anew, values))) for name, values in curves.items()},
            states={name: anew(values) for name, values in self.states.items() if not name.startswith("memory-")},
        )


def named_leaves(tree: Any) -> dict[str, Any]:
    """A state's leaves under their stored names."""
    return {name_of(path): leaf for path, leaf in jax.tree_util.tree_leaves_with_path(tree)}


def name_of(path: Any) -> str:
    """Such as "population-u"."""
    return jax.tree_util.keystr(path, simple=True, separator="-")


class Steps:
    """The steps in a folder. Every process of a job makes the same calls; only the `leader` removes anything.

    Args:
        mark: gives that of a seed's latest result. A step serves a seed only if it follows that one.
    """

    def __init__(self, folder: Path, mark: Callable[[int], int], leader: bool, agree: Callable[..., list[int]]) -> None:
        self.folder, self._mark, self._leader, self._agree = folder, mark, leader, agree
        self._damaged: set[Path] = set()

    def _paths(self) -> list[Path]:
        """Newest first."""
        steps = (step for step in self.folder.glob("step-*") if step.name[5:].isdigit())
        return sorted(steps, key=lambda step: -int(step.name[5:]))

    @property
    def exist(self) -> bool:
        """Whether there is a whole one."""
        return any((step / "wave.npz").exists() for step in self._paths())

    def header(self) -> dict[str, Any] | None:
        """That of the newest readable one."""
        return next(filter(None, map(self._header, self._paths())), None)

    def _header(self, step: Path) -> dict[str, Any] | None:
        if step in self._damaged or not (step / "wave.npz").exists():
            return None
        try:
            return archive.read(step / "wave.npz", "checkpoint")[0]
        except archive.DamagedFile:
            return None

    def add(self, saved: Saved, lanes: list[Any]) -> None:
        """Write a step, whose states are the `lanes` as they lie on the devices."""
        import orbax.checkpoint as ocp

        older = self._paths()
        (number,) = self._agree(int(older[0].name[5:]) + 1 if older else 0)
        step = self.folder / f"step-{number}"
        arrays = {name: leaf for name, leaf in named_leaves(lanes).items() if leaf.size}  # Orbax refuses empty ones.
        try:
            if jax.process_count() == 1:
                # Orbax's threads print a traceback for each array that they fail to write.
                check_room(self.folder, sum(leaf.nbytes for leaf in arrays.values()) + _BOOKKEEPING_BYTES)
            with _plainly_named(self.folder) as folder:
                ocp.Checkpointer(ocp.StandardCheckpointHandler()).save(folder / step.name / "state", arrays)
        except (OSError, ValueError) as error:
            shutil.rmtree(step, ignore_errors=True)
            cause = getattr(error, "strerror", None) or str(error).split(" [")[0]
            raise JemtoError(f"cannot write the checkpoint {step}: {cause}; earlier checkpoints are intact") from error
        if self._leader:
            arrays = saved.records | {f"host.{name}": values for name, values in saved.host.items()}
            header = {name: getattr(saved, name) for name in _HEADER} | {"after": list(map(self._mark, saved.seeds))}
            archive.write(step / "wave.npz", "checkpoint", header, arrays | {"budget": saved.budget})
        self.prune()

    def prune(self) -> None:
        """Remove the steps that no unfinished run needs."""
        copies: Counter[int] = Counter()
        for step in self._paths() if self._leader else []:
            unfinished = self._served(self._header(step) or {"seeds": []})
            if all(copies[seed] >= _COPIES for seed in unfinished):
                shutil.rmtree(step, ignore_errors=True)
            copies.update(unfinished)
        self._agree(0)

    def _served(self, header: dict[str, Any]) -> list[int]:
        marks = header.get("after", [0] * len(header["seeds"]))
        return [
            seed for seed, mark in dict(zip(header["seeds"], marks, strict=True)).items() if mark == self._mark(seed)
        ]

    def newest(self, wanted: Collection[int] | None = None) -> Saved | None:
        """The `wanted` runs, or any, of the newest readable step that holds some."""
        return next(self.each(wanted), None)

    def each(self, wanted: Collection[int] | None = None) -> Iterator[Saved]:
        """The same, and then the runs that older steps hold."""
        found: set[int] = set()
        for step in self._paths():
            if step in self._damaged or not (step / "wave.npz").exists():
                continue
            try:
                header, arrays = archive.read(step / "wave.npz", "checkpoint")
                served = (seed for seed in self._served(header) if seed not in found)
                if seeds := [seed for seed in served if wanted is None or seed in wanted]:
                    yield _saved(header, arrays, _read_states(step / "state")).only(seeds)
                    found.update(seeds)
            except archive.DamagedFile as error:
                self._damaged.add(step)
                warnings.warn(f"{error}; going back to the checkpoint before it", stacklevel=2)


def _saved(header: dict[str, Any], arrays: Arrays, states: Arrays) -> Saved:
    header = {"revisions": [1], "milestones": None, "phase": -1} | header
    budget = arrays.pop("budget", None)
    if budget is None and "tasks-budget" in states:
        budget = states["tasks-budget"].max(0)
    host = {name.removeprefix("host."): values for name, values in arrays.items() if name.startswith("host.")}
    records = {name: values for name, values in arrays.items() if not name.startswith("host.")}
    return Saved(**{name: header[name] for name in _HEADER}, budget=budget, records=records, host=host, states=states)


@contextmanager
def _plainly_named(folder: Path) -> Iterator[Path]:
    """A way to `folder` without brackets or wildcards. Orbax takes paths for patterns, and would miss its own files."""
    if glob.escape(str(folder)) == str(folder):
        yield folder
        return
    with tempfile.TemporaryDirectory() as scratch:
        link = Path(scratch, "folder")
        link.symlink_to(folder, target_is_directory=True)
        yield link


@contextmanager
def _merged(state: Path) -> Iterator[Path]:
    """`state`, or a mended copy if release 0.2 has written it under such a path, and so left it in its parts."""
    if (state / "manifest.ocdbt").exists() or glob.escape(str(state)) == str(state):
        yield state
        return
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(state, Path(scratch, "state"))
        yield shutil.copytree(state / "ocdbt.process_0", copy, dirs_exist_ok=True)


def _read_states(path: Path) -> Arrays:
    """All lanes' leaves, joined along their leading axis."""
    import orbax.checkpoint as ocp

    try:
        reader = ocp.Checkpointer(ocp.PyTreeCheckpointHandler())
        with _merged(path) as whole, _plainly_named(whole) as plain:
            forms = dict.fromkeys(reader.metadata(plain).item_metadata.tree, ocp.RestoreArgs(restore_type=np.ndarray))
            stored = reader.restore(plain, args=ocp.args.PyTreeRestore(restore_args=forms))
    except Exception as error:  # Orbax and TensorStore raise many types for one cause.
        raise archive.DamagedFile(f"{path} is damaged ({type(error).__name__})") from error
    lanes: dict[str, list[np.ndarray]] = {}
    for name in sorted(stored, key=lambda name: int(name.partition("-")[0])):
        lanes.setdefault(name.partition("-")[2], []).append(stored[name])
    return {name: np.concatenate(values) for name, values in lanes.items()}

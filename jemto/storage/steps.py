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
        milestone: index of the one being approached, out of `milestones`; format 1 lacks that count.
        rows: of the population.
        phase: its place among those of the request; -1 for the last.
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
    records: Arrays
    host: Arrays
    states: Arrays

    def only(self, seeds: list[int]) -> "Saved":
        """Some of the runs."""
        index = [self.seeds.index(seed) for seed in seeds]
        return replace(
            self,
            seeds=seeds,
            seconds=self.seconds * len(seeds) / len(self.seeds),
            records={name: values[:, index] for name, values in self.records.items()},
            states={name: values[index] for name, values in self.states.items()},
        )


def named_leaves(tree: Any) -> dict[str, Any]:
    """A state's leaves under their stored names."""
    return {name_of(path): leaf for path, leaf in jax.tree_util.tree_leaves_with_path(tree)}


def name_of(path: Any) -> str:
    """Such as "population-u"."""
    return jax.tree_util.keystr(path, simple=True, separator="-")


class Steps:
    """The steps in a folder. Every process of a job makes the same calls; only the `leader` removes anything."""

    def __init__(self, folder: Path, leader: bool = True, agree: Callable[..., list[int]] = lambda *v: list(v)) -> None:
        self.folder, self._leader, self._agree = folder, leader, agree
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
            archive.write(step / "wave.npz", "checkpoint", {name: getattr(saved, name) for name in _HEADER}, arrays)
        self.prune()

    def prune(self) -> None:
        """Remove the steps that no unfinished run needs."""
        copies: Counter[int] = Counter()
        for step in self._paths() if self._leader else []:
            seeds = (self._header(step) or {}).get("seeds", [])
            unfinished = [seed for seed in seeds if not (self.folder / f"seed-{seed}.npz").exists()]
            if all(copies[seed] >= _COPIES for seed in unfinished):
                shutil.rmtree(step, ignore_errors=True)
            copies.update(unfinished)
        self._agree(0)

    def newest(self, wanted: Collection[int] | None = None) -> Saved | None:
        """The `wanted` runs, or any, of the newest readable step that holds some."""
        for step in self._paths():
            if step in self._damaged or not (step / "wave.npz").exists():
                continue
            try:
                header, arrays = archive.read(step / "wave.npz", "checkpoint")
                if seeds := [seed for seed in header["seeds"] if wanted is None or seed in wanted]:
                    return _saved(header, arrays, _read_states(step / "state")).only(seeds)
            except archive.DamagedFile as error:
                self._damaged.add(step)
                warnings.warn(f"{error}; going back to the checkpoint before it", stacklevel=2)
        return None


def _saved(header: dict[str, Any], arrays: Arrays, states: Arrays) -> Saved:
    # Up to format 3 a run went by generations, unless it was of fits, which had no rows.
    header = {"revisions": [1], "milestones": None, "phase": -1 if header["rows"] else 0} | header
    host = {name.removeprefix("host."): values for name, values in arrays.items() if name.startswith("host.")}
    records = {name: values for name, values in arrays.items() if not name.startswith("host.")}
    return Saved(**{name: header[name] for name in _HEADER}, records=records, host=host, states=states)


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

"""Checkpoints: finished seeds as result files, and the wave under way through Orbax.

run.npz             what is being run; run-copy.npz stands in if it is damaged
seed-S.npz          a finished seed's result
step-N/state/       the lanes, each process writing its own shards
step-N/wave.npz     the history so far; written last, so it marks the step as whole
"""

import json
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import filelock
import jax
import numpy as np

from jemto.engine.devices import Layout
from jemto.engine.job import Job
from jemto.engine.wave import Programs, Wave
from jemto.errors import JemtoError
from jemto.storage import archive
from jemto.storage import source as identity
from jemto.storage.result import Result


class Busy(JemtoError):
    """Another live run holds the folder."""


def _named(lanes: list[Any]) -> dict[str, Any]:
    paths = jax.tree_util.tree_leaves_with_path(lanes)
    return {jax.tree_util.keystr(path, simple=True, separator="-"): leaf for path, leaf in paths if leaf.size}


class Checkpoint:
    """The folder of one job."""

    def __init__(self, folder: Path, job: Job, layout: Layout) -> None:
        self.folder, self.job, self.layout = folder.absolute(), job, layout
        self._leader = not layout.spans_processes or jax.process_index() == 0

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Hold the folder, after making sure that it is new or belongs to this same job."""
        job, paths = self.job, [self.folder / "run.npz", self.folder / "run-copy.npz"]
        inputs = {name: identity.digest(getattr(job.inputs, name)) for name in ("budget", "x0", "target")}
        header = {"problem": identity.of_problem(job.problem), "algorithm": identity.of_algorithm(job.algorithm)}
        header |= json.loads(json.dumps(job.algorithm.settings | inputs | {"dtype": job.dtype.name}, default=str))
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            lock = filelock.FileLock(self.folder / ".lock").acquire(timeout=0) if self._leader else nullcontext()
        except filelock.Timeout:
            raise Busy(f"another run is using the checkpoint folder {self.folder}") from None
        except OSError as error:
            raise JemtoError(f"cannot use {self.folder} for checkpoints: {error.strerror}") from None
        with lock:
            stored = self._header(paths)
            changed = [name for name, value in (stored or {}).items() if header.get(name) != value]
            if changed:
                raise JemtoError(
                    f"{self.folder} holds a run with another {', '.join(changed)}; use a new checkpoint folder"
                )
            self.layout.agree(0)
            for leftover in self.folder.glob(".*.part") if self._leader else []:
                leftover.unlink()
            for path in paths if stored is None and self._leader else []:
                archive.write(path, "checkpoint", {"job": header}, {})
            yield

    def _header(self, paths: list[Path]) -> dict[str, Any] | None:
        """The stored description of the job."""
        copies = [file for file in paths if file.exists()]
        if not copies and [*self.folder.glob("step-*"), *self.folder.glob("seed-*")]:
            raise JemtoError(f"{self.folder} holds other files and is no checkpoint; use a new folder")
        for file in copies:
            try:
                return archive.read(file, "checkpoint")[0]["job"]
            except archive.DamagedFile as error:
                if file is copies[-1]:
                    raise
                warnings.warn(str(error), stacklevel=2)
        return None

    def finished(self, seeds: list[int]) -> dict[int, Result]:
        """The stored results among `seeds`."""
        results: dict[int, Result] = {}
        for seed in seeds:
            path = self.folder / f"seed-{seed}.npz"
            try:
                results |= {seed: Result.load(path)} if path.exists() else {}
            except archive.DamagedFile as error:
                warnings.warn(f"{error}; that seed runs again", stacklevel=2)
        return results

    def keep(self, result: Result) -> None:
        """Store finished runs, and drop the steps that led to them."""
        if self._leader:
            for run in result.runs():
                run.save(self.folder / f"seed-{run.seeds}.npz")
            for step in self._steps():
                shutil.rmtree(step, ignore_errors=True)
        self.layout.agree(0)

    def _steps(self) -> list[Path]:
        """Newest first."""
        steps = (step for step in self.folder.glob("step-*") if step.name[5:].isdigit())
        return sorted(steps, key=lambda step: -int(step.name[5:]))

    def _placement(self) -> dict[str, Any]:
        return {"devices": len(self.layout.devices), "shard": self.layout.shard, "width": self.layout.width}

    def _orbax(self) -> Any:
        import orbax.checkpoint as ocp

        return ocp.Checkpointer(ocp.StandardCheckpointHandler())

    def save(self, wave: Wave) -> None:
        """Add a step, and keep the whole one before it in case this one is damaged later."""
        older = self._steps()
        (number,) = self.layout.agree(int(older[0].name[5:]) + 1 if older else 0)
        step = self.folder / f"step-{number}"
        try:
            self._orbax().save(step / "state", _named(wave.lanes))
        except (OSError, ValueError) as error:
            shutil.rmtree(step, ignore_errors=True)
            cause = getattr(error, "strerror", None) or str(error).split(" [")[0]
            raise JemtoError(f"cannot write the checkpoint {step}: {cause}; earlier checkpoints are intact") from error
        if self._leader:
            header = {name: getattr(wave, name) for name in ("seeds", "milestone", "rows", "seconds")}
            arrays = {name: np.stack(values) for name, values in wave.records.items()}
            archive.write(step / "wave.npz", "checkpoint", header | self._placement(), arrays)
            spare = next((old for old in older if (old / "wave.npz").exists()), None)
            for old in set(older) - {spare}:
                shutil.rmtree(old, ignore_errors=True)
        self.layout.agree(0)

    def resume(self, programs: Programs, wanted: list[int]) -> Wave | None:
        """The newest readable wave that holds any of the `wanted` seeds."""
        for step in self._steps():
            if not (step / "wave.npz").exists():
                continue
            try:
                header, arrays = archive.read(step / "wave.npz", "checkpoint")
                if set(header["seeds"]) & set(wanted):
                    return self._restore(programs, step, header, arrays)
            except archive.DamagedFile as error:
                warnings.warn(f"{error}; going back to the checkpoint before it", stacklevel=2)
        return None

    def _restore(self, programs: Programs, step: Path, header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Wave:
        import orbax.checkpoint as ocp

        placement = {name: header[name] for name in self._placement()}
        if placement != self._placement():
            raise JemtoError(
                f"{step} was written with {placement}, not {self._placement()}; "
                "resume with the same devices, shard and batch_size"
            )
        wave = Wave(programs, header["seeds"])
        wave.milestone, wave.rows, wave.seconds = header["milestone"], header["rows"], header["seconds"]
        wave.records = {name: list(values) for name, values in arrays.items()}
        shapes = [self.layout.stored(programs.shapes[wave.rows])] * -(-len(wave.seeds) // self.layout.width)
        try:
            stored = self._orbax().restore(step / "state", args=ocp.args.StandardRestore(_named(shapes)))
        except Exception as error:  # Orbax and TensorStore raise many types for one cause.
            raise archive.DamagedFile(f"{step / 'state'} is damaged ({type(error).__name__})") from error
        wave.lanes = jax.tree.unflatten(jax.tree.structure(shapes), [stored[name] for name in _named(shapes)])
        return wave

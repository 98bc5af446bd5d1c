"""A run of the default on traced fits, which goes by whole descents and not by generations."""

import time
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import numpy as np

from jemto.algorithms.portfolio import Portfolio, selection
from jemto.algorithms.portfolio.fits.memory import Memory
from jemto.algorithms.portfolio.fits.search import Search, Terms
from jemto.core.request import Request
from jemto.engine import memory
from jemto.engine.fit_kernels import Kernels
from jemto.errors import JemtoError
from jemto.results.assembly import result_of
from jemto.results.result import Result
from jemto.space import axes
from jemto.storage import identity
from jemto.storage.checkpoint import Checkpoint
from jemto.storage.steps import Saved
from jemto.system import blas, machine

_MOST_VARIABLES = 64  # The work of a step grows with the cube of their number.
_RECORDS, _CURVE_BYTES = 50, 16 * 2**20
_COUNTS_BYTES = 64  # Of what a search knows of a task, beside its point.
_NO_ROWS = 0  # Marks its steps in a checkpoint, as it has no population.


def suits(request: Request, store: Checkpoint | None) -> bool:
    """Whether a request is for the default on smooth, unconstrained fits, and has no work stored in generations."""
    problem, method = request.problem, request.algorithm
    if type(method) is not Portfolio or identity.chosen(method).keys() - {"transfer"}:
        return False
    groups = [part.group for part in problem.parts]
    if not all(own.residuals and not (own.host or own.noisy or own.constrained) for own in groups):
        return False
    if problem.kinds & axes.DISCRETE or problem.dim > _MOST_VARIABLES or problem.start.any():
        return False
    if store is None or store.empty:
        return True
    if (header := store.steps.header()) is not None:
        return header["rows"] == _NO_ROWS
    return (result := store.first_result()) is None or "descents" in result.history.learned


def check_memory(request: Request, seeds: int, device: Any) -> None:
    """Raise if the data and the search, or the results of so many seeds, cannot fit."""
    problem, number = request.problem, request.dtype.itemsize
    a_task = number * (problem.dim + 1) + _COUNTS_BYTES
    longest = max(part.group.length * (part.group.dim + 1) for part in problem.parts) * number
    need = memory.size_of([part.params for part in problem.parts]) + 2 * problem.num_tasks * a_task + 2 * longest
    if need > (free := memory.available(device)):
        raise JemtoError(
            f"a run of {problem.num_tasks:,} fits needs about {machine.readable(need)}, and {machine.readable(free)} "
            "is free; fit fewer tasks or shorter series at a time, or use dtype float32"
        )
    memory.check_results(seeds, problem.num_tasks * (a_task + _records(request) * (4 + number)))


def _records(request: Request) -> int:
    """Of the history."""
    return int(np.clip(_CURVE_BYTES // (request.problem.num_tasks * (4 + request.dtype.itemsize)), 2, _RECORDS))


class FitWave:
    """One seed. It serves a `Driver` as a `Wave` does."""

    halted = None
    intact = True

    def __init__(self, request: Request, kernels: Kernels, seeds: list[int]) -> None:
        self.request, self.seeds, self.seconds = request, seeds, 0.0
        self.revisions = [request.revision]
        problem, inputs = request.problem, request.inputs
        target = np.where(np.isnan(inputs.target), -np.inf, inputs.target)
        terms = Terms(inputs.budget, target, inputs.x0, request.early_stop, request.algorithm.settings["transfer"])
        blank = Memory.blank(problem.num_tasks, problem.dim, request.dtype)
        self._kernels = kernels
        self._search = Search(problem, terms, kernels, seeds[0], blank)
        self._length = _records(request)
        self._records: dict[str, list[np.ndarray]] = {"history.evaluations": [], "history.best_f": []}
        self._stride = 1  # Rounds between records.

    def start(self) -> None:
        """Nothing is drawn before the first round."""

    def resume(self, saved: Saved) -> None:
        """Go on from a checkpoint."""
        stored = {field.name: np.array(saved.states[f"fits-{field.name}"][0]) for field in fields(Memory)}
        self._search.memory, self.seconds, self._stride = Memory(**stored), saved.seconds, saved.milestone
        self.revisions = sorted({*saved.revisions, *self.revisions})
        self._records = {name: list(saved.records[name][:, 0]) for name in self._records}

    def saved(self) -> Saved:
        """What a checkpoint needs beside the lanes."""
        records = {name: np.stack(values)[:, None] for name, values in self._records.items()}
        return Saved(self.seeds, self._stride, _NO_ROWS, self.seconds, self.revisions, self._length, records, {}, {})

    @property
    def lanes(self) -> list[Any]:
        """The state, with a leading axis of runs. Every checkpoint has its best points under "best"."""
        known = self._search.memory
        best = {"u": known.u[None, :, None], "cost": known.cost[None, :, None]}
        return [{"best": best, "fits": {name: values[None] for name, values in vars(known).items()}}]

    @property
    def done(self) -> bool:
        """Whether every task has finished."""
        return bool(self._search.memory.finished.all())

    @property
    def has_answer(self) -> bool:
        """Whether the tasks have a value to show."""
        return bool(self._search.memory.counters[0])

    @property
    def progress(self) -> float:
        """The share of the work that is done."""
        known = self._search.memory
        return float(np.where(known.finished, 1, known.evaluations / self.request.inputs.budget).mean())

    @property
    def converged(self) -> int:
        """How many tasks have stopped as converged."""
        return int((self._search.memory.finished & self._search.converged).sum())

    def advance(self, seconds: float, pause: Callable[[], bool], stopping: Callable[[], bool]) -> bool:
        """Run one round. If the run is `stopping` meanwhile, that round is given up, unless it is the first."""
        began, known = time.perf_counter(), self._search.memory
        self.intact = False  # Until the round has ended.
        self._kernels.giving_up = stopping if self.has_answer else lambda: False
        with blas.one_thread():
            if not self._search.round():
                self.seconds, self.intact = self.seconds + time.perf_counter() - began, True
                return False
        if (known.counters[0] - 1) % self._stride == 0:
            for name, values in self._readings().items():
                self._records[name].append(values)
        if len(self._records["history.best_f"]) > self._length:
            self._records, self._stride = {name: own[::2] for name, own in self._records.items()}, 2 * self._stride
        self.seconds, self.intact = self.seconds + time.perf_counter() - began, True
        return True

    def _readings(self) -> dict[str, np.ndarray]:
        known = self._search.memory
        best_f = np.where(np.isfinite(known.cost), known.cost, np.nan)
        return {"history.evaluations": known.evaluations.copy(), "history.best_f": best_f}

    def result(self, compile_seconds: float) -> Result:
        """The results so far."""
        problem, known, arrays = self.request.problem, self._search.memory, {}
        for name, now in self._readings().items():
            records = [*self._records[name], now]
            arrays[name] = np.stack(
                [records[at] for at in np.linspace(0, len(records) - 1, self._length).round().astype(int)]
            )
        x = axes.decode(known.u, problem.axes, problem.kinds, np).astype(self.request.dtype)
        arrays["best_x"] = np.where(
            np.isfinite(known.cost)[:, None] & (problem.axes.kind != axes.Kind.UNREAD), x, np.nan
        )
        arrays["converged"] = self._search.converged
        arrays |= {f"learned.{name}": values[None] for name, values in self._learned().items()}
        facts = {"seconds": self.seconds, "compile_seconds": compile_seconds, "revisions": self.revisions}
        runs = {name: values[None] for name, values in arrays.items()}
        return result_of(self.request, self.seeds, runs, [self._length - 1], complete=self.done, **facts)

    def _learned(self) -> dict[str, np.ndarray]:
        known, transfer = self._search.memory, self._search.terms.transfer
        tasks, dtype = len(known.cost), known.cost.dtype
        learned = selection.released_history(tasks, dtype, transfer, np)
        learned |= {"turns_least_squares": np.ones(tasks, dtype), "descents": known.descents.copy()}
        if transfer:
            borrowed = known.lender != np.arange(tasks)
            learned |= {"source": known.lender[:, None].copy(), "credit": borrowed[:, None].astype(dtype)}
        return learned

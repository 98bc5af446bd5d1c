"""Running a job's seeds wave by wave, with saves on the way and on any way out."""

import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import numpy as np

from jemto.core.isolation import comes_from_callback
from jemto.engine.devices import Layout
from jemto.engine.plans import Plans
from jemto.engine.progress import Bar
from jemto.engine.stopping import Limits, deferred_stop
from jemto.engine.wave import Wave
from jemto.errors import JemtoError
from jemto.evaluation.calls import annotate
from jemto.results.joining import HANDED_OVER, as_earlier, joined
from jemto.results.result import Result
from jemto.storage.checkpoint import Checkpoint

_PROGRESS_SECONDS = 1.0  # A long generation on the host reports this often.


@dataclass
class Seeds:
    """The seeds that are `wanted`, and the results of some. With `stacked`, the result has a seed axis.

    Attributes:
        earlier: the results that others go on from: of a first phase, or under a smaller budget.
    """

    wanted: list[int]
    stacked: bool
    results: dict[int, Result] = field(default_factory=dict)
    earlier: dict[int, Result] = field(default_factory=dict)

    @property
    def left(self) -> list[int]:
        """Those without a result."""
        return [seed for seed in self.wanted if seed not in self.results]

    def take(self, run: Result, budget: np.ndarray) -> None:
        """As a seed's result if it is complete under this `budget`, and else as what it goes on from."""
        if run.complete and (run.budget >= budget).all():
            self.results[int(run.seeds)] = run
        else:
            self.earlier[int(run.seeds)] = replace(run, complete=False, budget=budget)

    def phase_of(self, seed: int) -> int:
        """That in which a seed's run begins or goes on."""
        return int(seed in self.earlier and self.earlier[seed].stopped_by == HANDED_OVER)

    def spent(self, seeds: list[int]) -> float:
        """The mean share of their budgets that some seeds' earlier parts have taken."""
        runs = [self.earlier[seed] for seed in seeds if seed in self.earlier]
        return sum(float(np.mean(run.evaluations / run.budget)) for run in runs) / len(seeds)

    def joined(self, result: Result, milestones: list[int]) -> list[Result]:
        """The runs of a wave, each with its earlier part."""
        runs = {int(run.seeds): run for run in result.runs()}
        return [
            joined(self.earlier[seed], run, milestones) if seed in self.earlier else run for seed, run in runs.items()
        ]

    def result(self, *more: Result) -> Result:
        """Of the seeds that have one, here or in `more`."""
        known = self.earlier | self.results | {int(run.seeds): run for result in more for run in result.runs()}
        runs = [known[seed] for seed in self.wanted if seed in known]
        return Result.stack(runs) if self.stacked else runs[0]


@dataclass
class Driver:
    """Fills `seeds` with results.

    Attributes:
        meanwhile: is called while programs compile.
        every: seconds between saves.
        unwatched: seconds in which nobody asks how a run is going.
        show: is told the share done.
        counted: the tasks of a run, if a bar is to count those that have converged; else 0.
        review: has the last word on a finished run's result.
    """

    plans: Plans
    layout: Layout
    pool: ThreadPoolExecutor
    meanwhile: Callable[[], None]
    seeds: Seeds
    store: Checkpoint | None
    every: float
    unwatched: float
    limits: Limits
    show: Callable[[float], None]
    counted: int
    review: Callable[[Result], Result]
    _compile_seconds: float = 0

    def run(self) -> int:
        """Returns the signal that stopped it, or 0. An exception leaves with the best so far as its `result`."""
        self._saved_at = time.monotonic()
        wave: Wave | None = self._next_wave()
        with deferred_stop() as self._signals:
            while wave is not None:
                wave = self._finish(wave)
        return self.layout.agree(max(self._signals, default=0))[0]

    def _finish(self, wave: Wave) -> Wave | None:
        """Take a wave to its end or to a stop, and keep its results. Returns the next, if there is to be one."""
        try:
            self._advance(wave)
            runs = self._runs(wave)
            if not wave.done:
                self._stop(runs, wave.halted)
                return None
            for run, hands_over in zip(runs, wave.hands_over, strict=True):
                self._keep(replace(run, complete=False, stopped_by=HANDED_OVER) if hands_over else self.review(run))
        except BaseException as error:
            self._rescue(wave, error)
            raise
        self._compile_seconds = 0
        going_on = [self.seeds.earlier[seed] for seed in wave.seeds if seed not in self.seeds.results]
        if going_on and self.layout.agree(bool(self._signals) or self.limits.reached)[0]:
            self._stop(going_on, None)
            return None
        try:
            return self._next_wave() if self.seeds.left else None
        except BaseException as error:
            self._rescue(None, error)
            raise

    def _runs(self, wave: Wave) -> list[Result]:
        return self.seeds.joined(wave.result(self._compile_seconds), wave.job.milestones)

    def _keep(self, run: Result) -> None:
        if self.store:
            self.store.keep(run)
        self.seeds.take(run, self.plans.request.inputs.budget)

    def _stop(self, runs: list[Result], halted: str | None) -> None:
        reason = "an interruption" if self._signals else halted or self.limits.reason
        self.seeds.results |= {int(run.seeds): replace(run, stopped_by=reason) for run in runs}
        if halted:
            warnings.warn(halted, stacklevel=4)

    def _next_wave(self) -> Wave:
        """Of a stored step; or else of seeds that begin alike, and first of those that have an earlier part."""
        left, earlier = self.seeds.left, self.seeds.earlier
        saved = self.store.under_way(left) if self.store else None
        leading = next((seed for seed in left if seed in earlier), left[0])
        phase = saved.phase if saved else self.seeds.phase_of(leading)
        alike = [seed for seed in left if (seed in earlier, self.seeds.phase_of(seed)) == (leading in earlier, phase)]
        began, plan = time.perf_counter(), self.plans.of(phase, saved.budget if saved else None)
        plan.compile(self.pool, self.meanwhile)
        self._compile_seconds += time.perf_counter() - began
        wave = plan.wave(list(dict.fromkeys(saved.seeds if saved else alike))[: plan.capacity], self.unwatched)
        if saved is not None:
            wave.resume(saved.only(wave.seeds))
        elif leading in earlier:
            wave.go_on([as_earlier(earlier[seed], plan.job.request, plan.job.rows[0]) for seed in wave.seeds])
        else:
            wave.start()
        return wave

    def _advance(self, wave: Wave) -> None:
        """To the wave's end, or to a stop. One that arrives with the last chunk waits for the next wave's first."""
        wanted, finished, spent = len(self.seeds.wanted), len(self.seeds.results), self.seeds.spent(wave.seeds)

        def stopping() -> bool:
            return bool(self._signals or wave.halted) or (self.limits.reached and wave.has_answer)

        def due() -> bool:
            return self.store is not None and time.monotonic() - self._saved_at >= self.every

        def pause() -> bool:
            return stopping() or due() or time.monotonic() - began >= _PROGRESS_SECONDS

        while not wave.done:
            began = time.monotonic()
            moved = wave.advance(self.limits.seconds_left, pause)
            if not wave.hands_over.any():  # Its tasks would all count as finished.
                self.show(min((finished + max(wave.progress, spent) * len(wave.seeds)) / wanted, 1))
            if self.counted and isinstance(self.show, Bar):
                earlier = sum(int(result.converged.sum()) for result in self.seeds.results.values())
                self.show.note(f"{earlier + wave.converged:,} of {wanted * self.counted:,} converged")
            if moved:
                self.limits.consult(lambda: self.seeds.result(*self._runs(wave)))
            if wave.done:
                return
            stop, save = self.layout.agree(stopping(), due())
            if stop or save:
                self._save(wave)
            if stop:
                return

    def _save(self, wave: Wave) -> None:
        try:
            if self.store:
                self.store.save(wave.saved(), wave.lanes)
        except JemtoError as error:
            if self.layout.spans_processes:
                raise
            warnings.warn(f"{error}. The run goes on", stacklevel=2)
        self._saved_at = time.monotonic()

    def _rescue(self, wave: Wave | None, error: BaseException) -> None:
        if comes_from_callback(error):
            annotate(
                error, 'with on_error="skip" on one device, the points at which the function raises get the worst cost'
            )
        # Other processes would never join a save.
        usable = wave if wave and wave.intact and not self.layout.spans_processes else None
        if not (usable or self.seeds.results or self.seeds.earlier):
            return
        name = "jemto_result" if hasattr(error, "result") and not isinstance(error.result, Result) else "result"
        try:
            if usable and self.store and not usable.done:
                self.store.save(usable.saved(), usable.lanes)
                annotate(error, f"the run is saved in {self.store.folder}, and the same call continues it")
        except JemtoError as second:
            annotate(error, str(second))
        vars(error)[name] = self.seeds.result(*(self._runs(usable) if usable else []))
        annotate(error, f"the best so far is in this exception's `{name}`")

"""Running a job's seeds wave by wave, with saves on the way and on any way out."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from jemto.core.isolation import comes_from_callback
from jemto.engine.devices import Layout
from jemto.engine.fit_wave import FitWave
from jemto.engine.progress import Bar
from jemto.engine.stopping import Limits, deferred_stop
from jemto.engine.wave import Wave
from jemto.errors import JemtoError
from jemto.evaluation.calls import annotate
from jemto.results.result import Result
from jemto.storage.checkpoint import Checkpoint

_PROGRESS_SECONDS = 1.0  # A long generation on the host reports this often.


@dataclass
class Seeds:
    """The seeds that are `wanted`, and the results of some. With `stacked`, the result has a seed axis."""

    wanted: list[int]
    stacked: bool
    results: dict[int, Result] = field(default_factory=dict)

    @property
    def left(self) -> list[int]:
        """Those without a result."""
        return [seed for seed in self.wanted if seed not in self.results]

    def result(self, *more: Result) -> Result:
        """Of the seeds that have one, here or in `more`."""
        known = self.results | {int(run.seeds): run for result in more for run in result.runs()}
        runs = [known[seed] for seed in self.wanted if seed in known]
        return Result.stack(runs) if self.stacked else runs[0]


@dataclass
class Driver:
    """Fills `seeds` with results.

    Attributes:
        capacity: the most seeds in a wave.
        every: seconds between saves.
        show: is told the share done.
        counted: the tasks of a run, if a bar is to count those that have converged; else 0.
        review: has the last word on a finished wave's result.
    """

    new_wave: Callable[[list[int]], Wave | FitWave]
    layout: Layout
    seeds: Seeds
    capacity: int
    store: Checkpoint | None
    every: float
    limits: Limits
    show: Callable[[float], None]
    compile_seconds: float
    counted: int
    review: Callable[[Result], Result]

    def run(self) -> int:
        """Returns the signal that stopped it, or 0. An exception leaves with the best so far as its `result`."""
        self._saved_at = time.monotonic()
        with deferred_stop() as self._signals:
            while self.seeds.left:
                wave = self._next_wave()
                try:
                    self._advance(wave)
                    result = wave.result(self.compile_seconds)
                    if wave.done:
                        result = self.review(result)
                    if self.store and wave.done:
                        self.store.keep(result)
                except BaseException as error:
                    self._rescue(wave, error)
                    raise
                if not wave.done:
                    result = replace(
                        result, stopped_by="an interruption" if self._signals else wave.halted or self.limits.reason
                    )
                self.seeds.results.update(zip(wave.seeds, result.runs(), strict=True))
                self.compile_seconds = 0
                if wave.halted:
                    warnings.warn(wave.halted, stacklevel=3)
                if not wave.done:
                    break
        return self.layout.agree(max(self._signals, default=0))[0]

    def _next_wave(self) -> Wave | FitWave:
        saved = self.store.steps.newest(set(self.seeds.left)) if self.store else None
        seeds = (saved.seeds if saved else self.seeds.left)[: self.capacity]
        wave = self.new_wave(seeds)
        if saved is None:
            wave.start()
        else:
            wave.resume(saved.only(seeds))
        return wave

    def _advance(self, wave: Wave | FitWave) -> None:
        """To the wave's end, or to a stop. One that arrives with the last chunk waits for the next wave's first."""
        wanted, finished = len(self.seeds.wanted), len(self.seeds.results)

        def stopping() -> bool:
            return bool(self._signals or wave.halted) or (self.limits.reached and wave.has_answer)

        def due() -> bool:
            return self.store is not None and time.monotonic() - self._saved_at >= self.every

        def pause() -> bool:
            return stopping() or due() or time.monotonic() - began >= _PROGRESS_SECONDS

        while not wave.done:
            began = time.monotonic()
            moved = wave.advance(self.limits.seconds_left, pause, stopping)
            self.show(min((finished + wave.progress * len(wave.seeds)) / wanted, 1))
            if self.counted and isinstance(self.show, Bar):
                earlier = sum(int(result.converged.sum()) for result in self.seeds.results.values())
                self.show.note(f"{earlier + wave.converged:,} of {wanted * self.counted:,} converged")
            if moved:
                self.limits.consult(lambda: self.seeds.result(wave.result(self.compile_seconds)))
            if wave.done:
                return
            stop, save = self.layout.agree(stopping(), due())
            if stop or save:
                self._save(wave)
            if stop:
                return

    def _save(self, wave: Wave | FitWave) -> None:
        try:
            if self.store:
                self.store.save(wave.saved(), wave.lanes)
        except JemtoError as error:
            if self.layout.spans_processes:
                raise
            warnings.warn(f"{error}. The run goes on", stacklevel=2)
        self._saved_at = time.monotonic()

    def _rescue(self, wave: Wave | FitWave, error: BaseException) -> None:
        if comes_from_callback(error):
            annotate(
                error, 'with on_error="skip" on one device, the points at which the function raises get the worst cost'
            )
        # Other processes would never join a save.
        usable = wave.intact and not self.layout.spans_processes
        if not (usable or self.seeds.results):
            return
        name = "jemto_result" if hasattr(error, "result") and not isinstance(error.result, Result) else "result"
        try:
            if usable and self.store and not wave.done:
                self.store.save(wave.saved(), wave.lanes)
                annotate(error, f"the run is saved in {self.store.folder}, and the same call continues it")
        except JemtoError as second:
            annotate(error, str(second))
        vars(error)[name] = self.seeds.result(*([wave.result(self.compile_seconds)] if usable else []))
        annotate(error, f"the best so far is in this exception's `{name}`")

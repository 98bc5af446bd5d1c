"""Waves of traced tasks, and how much of a run each call on the devices takes."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jemto.engine.job import Job
from jemto.engine.programs import Programs
from jemto.engine.wave import Wave
from jemto.errors import MAX_COUNT
from jemto.storage.steps import Saved

_CHUNK_SECONDS = 4.0
# How long a chunk runs on past milestones. Each takes its working memory fresh from the system, so a large run
# gets a second for so many bytes. That keeps the cost to about a twentieth.
_UNWATCHED_SECONDS, _MOST_UNWATCHED_SECONDS, _BYTES_PER_SECOND = 2.0, 8.0, 2e8
_WATCHED_SHARE = 0.5  # Of that time, for a chunk of a run that somebody is watching.
_TINY_WORK, _TINY_SECONDS = 1e7, 1e-3  # So small a run need not measure its pace: a generation takes about this long.
_GROWTH = 16  # The most that a chunk has more generations than the longest so far.


def unwatched_seconds(job: Job) -> float:
    """How long a chunk may run on past milestones."""
    return min(max(_UNWATCHED_SECONDS, job.bytes_needed() / _BYTES_PER_SECOND), _MOST_UNWATCHED_SECONDS)


class LoopWave(Wave):
    """A chunk is one loop over generations, which ends at a milestone or after a few seconds.

    Args:
        unwatched: seconds in which nobody asks how it is going. A call costs as much as ten small generations, or in
            fresh memory as a large one, so it passes as many milestones as fit in that time.
    """

    def __init__(self, programs: Programs, seeds: list[int], unwatched: float = 0) -> None:
        super().__init__(programs, seeds)
        self._unwatched = 0 if programs.layout.spans_processes else unwatched
        watched = math.inf if unwatched else _WATCHED_SHARE * unwatched_seconds(self.job)
        self._chunk_seconds = min(_CHUNK_SECONDS, watched)
        self._longest, self._pace = 1, math.inf  # In generations, and in evaluations a second.
        self._generation, self._generation_seconds = 0, _TINY_SECONDS if self.job.work <= _TINY_WORK else math.inf

    def resume(self, saved: Saved) -> None:
        super().resume(saved)
        self._generation = MAX_COUNT  # Unknown until a chunk has told.

    def _chunk(self, until: int, seconds: float, pause: Callable[[], bool]) -> bool:
        # The clock's pace alone would mislead after a jump, as when a task finishes and the next starts late.
        span = min(self._unwatched, seconds) * min(self._pace, self.rows / self._generation_seconds)
        near = [clock for clock in self._window(self.job.stride) if clock - self._clock < span]
        fitting = min(self._chunk_seconds, seconds) / self._generation_seconds
        if len(near) > 1:
            self._run(near, int(min(fitting + self._unwatched / self._generation_seconds + 1, MAX_COUNT)))
            return True
        reach = min(self._clock + max(self._pace * seconds, 1) if seconds > 0 else self._clock + 1, until)
        fitting = int(min(fitting, _GROWTH * self._longest))
        goal, steps = self.programs.layout.agree(int(reach) if self._clock else until, max(fitting, 1))
        self._run([goal], steps)
        return True

    def _run(self, window: list[int], steps: int) -> None:
        """Go toward some clock readings for at most `steps` generations, and note the pace."""
        jax.block_until_ready(self.lanes)  # Drawing the first populations tells nothing of the pace.
        layout, began = self.programs.layout, time.perf_counter()
        limits = np.append(_padded(window, self.job.stride), np.int32(steps))
        self._go(window, layout.put(limits) if layout.spans_processes else limits)
        now, elapsed = self._read(self._readings, ("clock", "generation")), time.perf_counter() - began
        clock, generation = int(now["clock"].min()), int(now["generation"].max())
        if clock > self._clock > 0:
            self._pace = (clock - self._clock) / elapsed
        if generation > self._generation:
            self._generation_seconds = elapsed / (generation - self._generation)
            self._longest = max(self._longest, generation - self._generation)
        self._generation = generation

    def _window(self, length: int) -> list[int]:
        """The next few milestones, as far as the population keeps its rows."""
        places = range(self.milestone, len(self.job.milestones))[:length]
        return [self.job.milestones[place] for place in places if self.job.rows[place] == self.rows]

    def _go(self, window: list[int], limits: Any) -> None:
        """Call the kernel, which has readings for each of the `window`'s clocks.

        No run goes beyond the last, which is left to be recorded like any other wave's.
        """
        self._call(self.programs["advance", self.rows], limits)
        stacked = [{name: np.asarray(values) for name, values in own.items()} for own in self._readings]
        *passed, self._readings = (
            [{name: values[:, place] for name, values in own.items()} for own in stacked]
            for place in range(len(window))
        )
        for clock, readings in zip(window, passed, strict=False):
            if self._read(readings, "clock")["clock"].min() < clock:
                break
            self._record(self.records, readings, self.milestone)
            self.milestone += 1


def _padded(window: list[int], length: int) -> np.ndarray:
    return np.array(window + window[-1:] * (length - len(window)), np.int32)

"""A run in whose generations Python takes part. It can stop between any two calls, and loses none that returned."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend import compiler
from jemto.backend.control import target
from jemto.backend.rewriting import safe_in_any_form
from jemto.core import isolation
from jemto.core.request import Inputs
from jemto.core.state import Batch, State
from jemto.engine import kernels
from jemto.engine.programs import Programs
from jemto.engine.unseen import Unseen
from jemto.engine.wave import Wave
from jemto.evaluation.host import Call, Caller
from jemto.evaluation.rounds import Round
from jemto.problem import Measured
from jemto.results.result import Result
from jemto.storage.steps import Arrays, Saved

# So many failed calls in a row are an outage, and no run of bad points; at the end of the budget, so many.
_OUTAGE_CALLS, _FINAL_OUTAGE_CALLS = 200, 30


@dataclass
class _Outage:
    """Generations in a row in which all `calls` have failed, and the wave's attributes from `before` them."""

    before: dict[str, Any]
    from_start: bool
    calls: int = 0


class HostWave(Wave):
    """One seed, whose generations are asked for, evaluated by a `Caller`, and told.

    Args:
        watch: is shown every round that has ended or is about to be saved.
    """

    def __init__(self, programs: Programs, seeds: list[int], caller: Caller, watch: Callable[[Round], None]) -> None:
        super().__init__(programs, seeds)
        self._caller, self._watch = caller, watch
        self._platform = programs.layout.devices[0].platform
        self._options = tuple(compiler.options(self._platform, compiler.BESIDE_CALLS).items())
        self._failures = np.zeros(self.job.problem.num_tasks, np.int32)
        self._round: Round | None = None
        self._asked: tuple[Any, ...] = ()
        self._recalled: Arrays = {}
        self._outage: _Outage | None = None
        unseen = Unseen(self.job.problem)
        self._unseen = unseen if unseen and self.job.algorithm._avoids_repeats else None

    def resume(self, saved: Saved) -> None:
        super().resume(saved)
        self._failures = saved.host.get("failures", self._failures)
        self._recalled = {name: values for name, values in saved.host.items() if name not in ("failures", "seen")}
        if self._unseen and "seen" in saved.host:
            self._unseen.restore(saved.host["seen"])

    def saved(self) -> Saved:
        if self._round is not None:
            self._watch(self._round)
        calls = self._recalled if self._round is None else self._round.arrays()
        seen = {"seen": self._unseen.array()} if self._unseen else {}
        return replace(super().saved(), host=calls | seen | {"failures": self._failures})

    @property
    def has_answer(self) -> bool:
        round_ = self._round
        return self.milestone > 0 or (round_ is not None and (round_.done.any(1) == round_.active.any(1)).all())

    @property
    def progress(self) -> float:
        begun = 0 if self._round is None else self._round.done.sum() / max(self._round.active.any(1).sum(), 1)
        return min((self._clock + begun) / self.job.milestones[-1], 1)

    def _own(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        inputs = self.programs.sections[0]
        with self.job.request.context(), self.programs.running(), target(self._platform):
            return jax.block_until_ready(_jitted(kernel, self._platform, self._options)(inputs, *arguments))

    def _chunk(self, until: int, seconds: float, pause: Callable[[], bool]) -> bool:
        self._readings = self._readings or [self._own(_observe, self.lanes[0])]
        if self._round is None:
            if np.asarray(self._readings[0]["clock"])[0] >= until:
                return False
            self._round = self._next_round()
            if self._recalled:
                self._round.recall(self._recalled)
        self._caller.work(self._round, pause)
        if self._caller.stalled:
            self.halted = "the run has stopped at its time_limit, and has given up a call that did not return"
        if self._round.waiting.any():
            return False
        self._watch(self._round)
        failed = int(self._round.failed.sum())
        if not failed or failed < self._round.called.sum():
            self._outage = None
        else:
            self._outage = self._outage or _Outage(self._snapshot(), not self._has_succeeded())
            self._outage.calls += failed
        if self._unseen:
            self._unseen.note(self._round.x, self._round.done)
        self.lanes, self._readings, counts = self._present()
        self._round, self._recalled, self._failures = None, {}, counts["failures"][0]
        self._stop_in_outage()
        return not self.halted

    def _next_round(self) -> Round:
        batch, state, x, keys, measured = self._own(_ask_apart if self.job.isolating else _ask, self.lanes[0])
        if self._unseen:
            u, x, active = self._unseen.mended(batch.u, x, batch.active, np.asarray(state.key).ravel().tolist())
            batch = batch._replace(u=u, active=active)
        self._asked = state, batch
        if not self.job.isolating:
            return Round(self.job.problem, x, keys, batch.active, measured)
        with self.job.request.context(), self.programs.running():
            measured, failures = isolation.measure(self.job.inputs.problem, batch.u, keys, batch.active)
        round_ = Round(self.job.problem, x, keys, batch.active, measured)
        round_.called |= round_.active
        for (task, row), error in failures.items():
            point = self.job.problem.solution(task, round_.x[task, row])
            self._caller.fail(round_, Call(task, row), error, f"task {task} at x = {point}")
        return round_

    def _has_succeeded(self) -> bool:
        return bool((np.asarray(self._readings[0]["history.evaluations"])[0] > self._failures).any())

    def _snapshot(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("lanes", "milestone", "rows", "_readings", "_failures")}
        kept["_unseen"] = copy.deepcopy(self._unseen, {id(self.job.problem): self.job.problem})
        return kept | {"records": {name: list(values) for name, values in self.records.items()}}

    def _stop_in_outage(self) -> None:
        """If every call has failed for long, go back to before that began, so that the budget is kept."""
        if (outage := self._outage) is None:
            return
        ending = np.asarray(self._readings[0]["clock"])[0] >= self.job.milestones[-1]
        if outage.calls >= _OUTAGE_CALLS or (ending and (outage.from_start or outage.calls >= _FINAL_OUTAGE_CALLS)):
            vars(self).update(outage.before)
            error = self._caller.last_failure
            self.halted = (
                f"the run has stopped, as {outage.calls:,} calls in a row failed. They do not count against the "
                f"budget, and with a checkpoint the same call goes on. The last: {type(error).__name__}: {error}"
            )

    def result(self, compile_seconds: float) -> Result:
        result = super().result(compile_seconds)
        if not self._unseen:
            return result
        return replace(result, converged=result.converged | (self._unseen.exhausted & result.found))

    def _present(self) -> tuple[list[Any], list[Any], Arrays]:
        """As they are once the calls that have returned are told."""
        if self._round is None:
            return self.lanes, self._readings, {"failures": self._failures[None]}
        exhausted = self._unseen.exhausted if self._unseen else None
        lane, readings = self._own(_tell, *self._asked, self._round.done, self._round.whole(), exhausted)
        failures = self._failures + self._round.failed.sum(1, dtype=np.int32)
        return [lane], [readings], {"failures": failures[None]}


def _first(lane: Any) -> State:
    return jax.tree.map(lambda values: values[0], lane)


def _as_lane(tree: Any) -> Any:
    return jax.tree.map(lambda values: values[None], tree)


@cache
def _jitted(kernel: Callable[..., Any], platform: str, options: tuple[tuple[str, Any], ...]) -> Callable[..., Any]:
    return jax.jit(lambda *arguments: safe_in_any_form(platform, kernel)(*arguments), compiler_options=dict(options))


def _observe(inputs: Inputs, lane: Any) -> kernels.Readings:
    return _as_lane(kernels.observe(inputs, _first(lane)))


def _ask_apart(inputs: Inputs, lane: Any) -> tuple[Batch, State, Array, Array | None, Measured | None]:
    """The next batch, the state to tell, the decoded points, their keys, and no values."""
    batch, state = inputs.algorithm.ask(_first(lane))
    keys = inputs.problem.noise_keys(batch.key, batch.u.shape[1], batch.draws)
    return batch, state, inputs.problem.decode(batch.u), keys, None


def _ask(inputs: Inputs, lane: Any) -> tuple[Batch, State, Array, Array | None, Measured | None]:
    """The same, with the traced tasks' values."""
    batch, state, x, keys, _ = _ask_apart(inputs, lane)
    return batch, state, x, keys, inputs.problem.measure_traced(batch.u, keys, gradient=True)


def _tell(
    inputs: Inputs, state: State, batch: Batch, done: Array, measured: Measured, exhausted: Array | None
) -> tuple[Any, kernels.Readings]:
    """A task whose points are `exhausted` ends."""
    state = inputs.algorithm.tell(state, batch._replace(active=done), measured)
    if exhausted is not None:
        budget = jnp.where(exhausted, state.evaluations, state.tasks.budget)
        state = state._replace(tasks=state.tasks._replace(budget=budget))
    return _as_lane((state, kernels.observe(inputs, state)))

"""What a run needs, and what is free, before anything is allocated."""

from typing import Any

from jemto.backend.control import likely_form
from jemto.backend.jaxprs import size_of
from jemto.core.request import Inputs
from jemto.core.state import State
from jemto.errors import JemtoError
from jemto.evaluation import pieces
from jemto.system import machine

SLIGHT = 2**20  # So many bytes are taken to be free, as finding out would take longer than such a run.
_HELD_BATCHES, _FUSED_BATCHES = 3.5, 4  # Arrays of a batch's size that an accelerator holds, and that it need not.


def estimate(inputs: Inputs, run: State, readings: int) -> int:
    """The bytes that a `run` with these shapes needs, whose calls give back so many bytes of `readings`."""
    method, problem, (tasks, rows, _) = inputs.algorithm, inputs.problem, run.population.u.shape
    batch = size_of(run.population) + max(method._batch_rows(problem) - rows, 0) * size_of(run.best)
    point = max(part.group.needs.point_bytes for part in problem.parts)
    objective, pairs = min(tasks * rows * point, pieces.room()), tasks * tasks * rows * 16 * method.quadratic
    if likely_form() == "cpu":
        dominance = tasks * (run.members.u.shape[1] + 2 * rows) ** 2 * 4 * (problem.objectives > 1)
        ranks = tasks * rows * rows * (run.slack is not None)
        return 2 * size_of(run) + 3 * batch + pairs + dominance + ranks + max(objective, point)
    # An accelerator works on all tasks at once, but fuses comparisons of all pairs, and a small objective.
    own = size_of((inputs, run)) + method._working_bytes(run) + int(_HELD_BATCHES * batch)
    return own + readings + pairs + max(objective - _FUSED_BATCHES * batch, point)


def planned_for(compiled: Any) -> int:
    """The bytes on each device that XLA has planned for a program, with its arguments and results; 0 if unknown."""
    if (plan := compiled.memory_analysis()) is None:
        return 0
    return plan.argument_size_in_bytes + plan.temp_size_in_bytes + plan.output_size_in_bytes - plan.alias_size_in_bytes


def available(device: Any) -> int:
    """Free bytes on an accelerator; for a CPU, on the machine or in its container."""
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return machine.free_memory()


def check_results(seeds: int, result_bytes: int) -> None:
    """Raise unless the host can hold the results of so many seeds, and a stacked copy of them."""
    need = 2 * seeds * result_bytes
    if need > SLIGHT and need > (free := machine.free_memory()):
        raise JemtoError(
            f"the results of {seeds:,} seeds need about {machine.readable(need)}, "
            f"and {machine.readable(free)} is free; run fewer seeds at a time"
        )

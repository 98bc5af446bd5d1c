"""What `local` knows between two batches, and what its next one may spend."""

from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jemto.algorithms.local import differences
from jemto.algorithms.local.plan import Plan
from jemto.core.state import State
from jemto.descents.chart import Chart


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Memory:
    """Fields are (K,) unless said.

    Attributes:
        exact, charge, slack: whether a task has JAX's gradient, the evaluations that this counts as, and its `Terms`.
        starts, start: how many starts it has, and the one that it is at.
        next: (K, D) the point of the cube to evaluate.
        steps: (K, D) of its differences, in the chart; 0 before the first. None if no task needs any.
        first: whether the descent has yet to begin.
        nudges, repeats: so far, from this start.
        leads: whether this descent has found the best point.
        converged: whether the descent that has found it has.
    """

    plan: Plan = field(metadata={"static": True})
    chart: Chart
    exact: Array
    charge: Array
    slack: Array
    starts: Array
    start: Array
    next: Array
    steps: Array | None
    descent: Any
    first: Array
    nudges: Array
    repeats: Array
    leads: Array
    converged: Array


def allowance(state: State) -> Array:
    """(K,) the evaluations that each task's descent may still spend. Those that follow keep an equal share."""
    memory, tasks = state.memory, state.tasks
    kept = (memory.starts - 1 - memory.start) * jax.lax.div(tasks.budget, memory.starts)
    return jnp.where(state._running, tasks.budget - kept - state.evaluations, 0)


def full_charge(memory: Memory) -> Array:
    """(K,) of a point with its derivatives."""
    rows = memory.chart.box.free.sum(1) * (1 if memory.plan.fits else 2)
    return 1 + jnp.where(memory.exact, memory.charge, rows)


def next_steps(memory: Memory) -> Array:
    """(K, D) of the next differences, in the chart."""
    assert memory.steps is not None
    size = memory.chart.sizes(memory.next)[0]
    return jnp.where(memory.steps > 0, memory.steps, differences.first_steps(size, central=not memory.plan.fits))

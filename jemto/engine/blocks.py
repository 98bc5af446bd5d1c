"""Generations in blocks of a fixed length, for accelerators.

There the host waits for every test of a loop whose length depends on data, but for none of a scan's.
A run that has reached the next milestone sits out the generations until the others have too, so
a block gives what `kernels.advance` would.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jemto.core.base import Algorithm
from jemto.core.request import Inputs
from jemto.core.state import State
from jemto.engine import kernels
from jemto.operators.population import where

GENERATIONS = 16  # The fewest in a block.
WINDOW = 4  # Milestones that a block may reach. They are about five generations apart, or more.


def cycles(algorithm: Algorithm) -> int:
    """How often a block goes through the method's stages, of which only the longest may come up."""
    return -(-GENERATIONS // max(count for _, count in algorithm._stages()))


def generation(stage: int, shared: tuple[Inputs, Array], state: State) -> tuple[State, kernels.Readings]:
    """One step, unless the clock has reached `shared[1]` or the run is due for another stage."""
    inputs, until = shared
    algorithm = inputs.algorithm._stages()[stage][0]
    running = (state.clock < until) & algorithm._is_due(state)
    state = jax.tree.map(partial(jnp.where, running), algorithm.step(state, inputs.problem), state)
    return state, kernels.observe(inputs, state)


def advance(lift: Callable[..., Any], shared: tuple[Inputs, Array], lane: Any) -> tuple[Any, kernels.Readings]:
    """One block for a lane, toward a `WINDOW` of milestones.

    Args:
        lift: turns a kernel for one run into one for the lane.

    Returns:
        The lane, and each run's readings at each milestone; for one that is yet to come, the present ones.
    """
    inputs, window = shared
    kept = lift(lambda inputs, state: (state, kernels.observe(inputs, state)))(inputs, lane)[1]

    def step(stage: int, carry: Any, _: None) -> tuple[Any, None]:
        lane, ahead, records = carry
        lane, readings = lift(partial(generation, stage))((inputs, window[ahead]), lane)
        records = jax.tree.map(partial(where, ahead <= jnp.arange(WINDOW)), _packed(readings), records)
        return (lane, reached(readings), records), None

    def reached(readings: kernels.Readings) -> Array:
        return (window[:-1] <= readings["clock"].min()).sum(dtype=jnp.int32)

    def cycle(carry: Any, _: None) -> tuple[Any, None]:
        for stage, (_algorithm, count) in enumerate(inputs.algorithm._stages()):
            carry = lax.scan(partial(step, stage), carry, length=count)[0]
        return carry, None

    records = jax.tree.map(lambda values: jnp.stack([values] * WINDOW), _packed(kept))
    lane, _, records = lax.scan(cycle, (lane, reached(kept), records), length=cycles(inputs.algorithm))[0]
    return lane, jax.vmap(partial(_unpacked, kept), out_axes=1)(records)


def _alike(readings: kernels.Readings) -> list[list[str]]:
    """The names, grouped by the type of their values and by their axes of runs and tasks."""
    groups = defaultdict(list)
    for name, values in sorted(readings.items()):
        groups[values.dtype, values.shape[:2]].append(name)
    return list(groups.values())


def _packed(readings: kernels.Readings) -> list[Array]:
    """In a few arrays, as each takes a kernel to keep."""
    rows = {name: values.reshape(*values.shape[:2], math.prod(values.shape[2:])) for name, values in readings.items()}
    return [jnp.concatenate([rows[name] for name in names], -1) for names in _alike(readings)]


def _unpacked(like: kernels.Readings, packed: list[Array]) -> kernels.Readings:
    readings: kernels.Readings = {}
    for names, values in zip(_alike(like), packed, strict=True):
        parts = lax.split(values, [math.prod(like[name].shape[2:]) for name in names], values.ndim - 1)
        readings |= {name: part.reshape(like[name].shape) for name, part in zip(names, parts, strict=True)}
    return readings

"""Compiled programs that have a solver inside."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Solver = Callable[[Any, jax.Array], jax.Array]
"""From the tasks' data and their starts to their solutions."""


class Program(NamedTuple):
    """`run` takes a solver of the `function` within the bounds, and the `data`. It returns costs."""

    run: Callable[[Solver, Any], jax.Array]
    data: Any
    function: Callable[..., jax.Array]
    lower: Any
    upper: Any


def control() -> Program:
    """256 inverted pendulums over 50 steps. Each plans ten torques from its last plan."""
    horizon, rng = 10, np.random.default_rng(0)
    masses, first = rng.uniform(0.7, 1.3, 256), rng.uniform(-0.5, 0.5, (256, 2))

    def moved(mass: jax.Array, state: jax.Array, torque: jax.Array) -> tuple[jax.Array, jax.Array]:
        angle, speed = state
        faster = speed + 0.5 * jnp.sin(angle) + 0.6 * jnp.tanh(torque / 6) / mass
        return jnp.array([angle + faster / 10, faster]), angle**2 + speed**2 / 10 + torque**2 / 100

    def planned_cost(torques: jax.Array, plant: Any) -> jax.Array:
        end, costs = jax.lax.scan(partial(moved, plant[0]), plant[1], torques)
        return costs.sum() + 5 * (end**2).sum()

    def program(solver: Solver, states: jax.Array) -> jax.Array:
        def turn(now: Any, _: None) -> Any:
            plans = solver((masses, now[0]), now[1])
            states, costs = jax.vmap(moved)(masses, now[0], plans[:, 0])
            return (states, jnp.pad(plans[:, 1:], [(0, 0), (0, 1)])), costs

        return jax.lax.scan(turn, (states, jnp.zeros((len(states), horizon))), length=50)[1].sum(0)

    return Program(program, first, planned_cost, [-8] * horizon, 8)


def tracking(spots: int = 256, frames: int = 30) -> Program:
    """Gaussian spots that drift, each fitted from where it was a frame before."""
    rng, places = np.random.default_rng(0), np.linspace(-5, 5, 40)

    def misfit(x: jax.Array, seen: Any) -> jax.Array:
        height, centre, width, floor = x
        return floor + height * jnp.exp(-(((places - centre) / width) ** 2) / 2) - seen

    first = rng.uniform([1.5, -2, 0.7, -0.2], [2.5, 2, 1.3, 0.2], (spots, 4))
    paths = first + rng.normal(0, [0.02, 0.1, 0.01, 0.01], (frames, spots, 4)).cumsum(0)
    film = jax.vmap(jax.vmap(misfit))(paths, rng.normal(0, 0.05, (frames, spots, len(places))))

    def program(solver: Solver, film: jax.Array) -> jax.Array:
        def turn(last: jax.Array, frame: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = solver(frame, last)
            return found, (jax.vmap(misfit)(found, frame) ** 2).sum(1)

        return jax.lax.scan(turn, first, film)[1]

    return Program(program, film, misfit, [0, -5, 0.2, -1], [5, 5, 4, 1])


def many_variables() -> Program:
    """Eight smooth chains of 10,000 variables."""
    dim, rng = 10_000, np.random.default_rng(0)
    stiffness = np.geomspace(1, 100, dim)

    def energy(x: jax.Array, rest: jax.Array) -> jax.Array:
        strain = x - rest
        return jnp.mean(stiffness * strain**2 + strain**4 / 10) + 10 * jnp.mean(jnp.diff(strain) ** 2)

    def program(solver: Solver, rests: jax.Array) -> jax.Array:
        return jax.vmap(energy)(solver(rests, np.zeros((8, dim))), rests)

    return Program(program, rng.uniform(-2, 2, (8, dim)), energy, [-5] * dim, 5)

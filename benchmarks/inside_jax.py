"""`solve` with `local` inside compiled programs, beside optimistix and optax. Exits with 1 if a bound is missed.

pip install optimistix
python benchmarks/inside_jax.py [control] [tracking] [one_fit] [regressions] [many_variables]

Times are processor seconds. The rivals take turns, and each warm time is the least of five.
"""

import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optimistix as optx
from common import machine, show

import jemto

REPEATS, SAME_COST = 5, 1e-6
Solver = Callable[[Any, jax.Array], jax.Array]
"""From the tasks' data and their starts to their solutions."""


class Race(NamedTuple):
    """A program that takes a solver and the `data`, and returns costs; and the bounds on jemto over the peer."""

    program: Callable[[Solver, Any], jax.Array]
    data: Any
    ours: Solver
    theirs: Solver
    most_warm: float
    most_compiling: float = np.inf
    most_memory: float = np.inf
    calls: int = 1


def by_local(function: Any, lower: Any, upper: Any, budget: int | None = None, **declared: bool) -> Solver:
    def solver(data: Any, starts: jax.Array) -> jax.Array:
        problem = jemto.Problem.family(function, data, lower, upper, **declared)
        return jemto.solve(problem, "local", x0=starts, budget=budget).x

    return solver


def by_optimistix(solve: Any, function: Any, method: Any, steps: int) -> Solver:
    return jax.vmap(lambda data, start: solve(function, method, start, data, max_steps=steps, throw=False).value)


def control() -> Race:
    """256 inverted pendulums over 50 steps. Each plans ten torques from its last plan, with 30 gradients at most."""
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

    ours = by_local(planned_cost, [-8] * horizon, 8, budget=120, differentiable=True)
    return Race(program, first, ours, by_optimistix(optx.minimise, planned_cost, optx.BFGS(1e-8, 1e-8), 30), 1.5, 2)


def tracking(spots: int = 256, frames: int = 30) -> Race:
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

    theirs = by_optimistix(optx.least_squares, misfit, optx.LevenbergMarquardt(1e-8, 1e-8), 50)
    return Race(program, film, by_local(misfit, [0, -5, 0.2, -1], [5, 5, 4, 1], residuals=True), theirs, 0.5)


def one_fit() -> Race:
    """One such spot in one frame, call after call."""
    return tracking(1, 1)._replace(most_warm=3, calls=500)


def once(cost: Any, starts: np.ndarray) -> Callable[[Solver, Any], jax.Array]:
    return lambda solver, data: jax.vmap(cost)(solver(data, starts), data)


def regressions() -> Race:
    """50,000 censored Weibull regressions of 40 lives each."""
    rng, shape = np.random.default_rng(0), (50_000, 40)
    (level, effect, log_shape), dose = rng.normal(0, 0.4, (3, shape[0], 1)), rng.normal(size=shape)
    log_life = level + effect * dose + np.log(rng.exponential(size=shape)) * np.exp(-log_shape)

    def surprise(x: jax.Array, lives: Any) -> jax.Array:
        log_hazard = jnp.exp(x[2]) * (jnp.minimum(lives[1], 1) - x[0] - x[1] * lives[0])
        return jnp.sum(jnp.exp(log_hazard) - (lives[1] < 1) * (log_hazard + x[2]))

    ours = by_local(surprise, [-5] * 3, 5, differentiable=True)
    theirs = by_optimistix(optx.minimise, surprise, optx.BFGS(1e-8, 1e-8), 200)
    return Race(once(surprise, np.zeros((shape[0], 3))), (dose, log_life), ours, theirs, 2)


def many_variables() -> Race:
    """Eight smooth chains of 10,000 variables, with 150 gradients."""
    dim, rng = 10_000, np.random.default_rng(0)
    stiffness = np.geomspace(1, 100, dim)

    def energy(x: jax.Array, rest: jax.Array) -> jax.Array:
        strain = x - rest
        return jnp.mean(stiffness * strain**2 + strain**4 / 10) + 10 * jnp.mean(jnp.diff(strain) ** 2)

    def by_optax(rest: jax.Array, start: jax.Array) -> jax.Array:
        method, cost = optax.lbfgs(), partial(energy, rest=rest)

        def turn(_: Any, now: Any) -> Any:
            value, gradient = optax.value_and_grad_from_state(cost)(now[0], state=now[1])
            step, state = method.update(gradient, now[1], now[0], value=value, grad=gradient, value_fn=cost)
            return now[0] + step, state

        return jax.lax.fori_loop(0, 135, turn, (start, method.init(start)))[0]  # Its line searches take the rest.

    ours = by_local(energy, [-5] * dim, 5, budget=600, differentiable=True)
    return Race(once(energy, np.zeros((8, dim))), rng.uniform(-2, 2, (8, dim)), ours, jax.vmap(by_optax), 2, np.inf, 2)


def timed(work: Callable[[], Any], calls: int = 1) -> tuple[Any, float]:
    began = time.process_time()
    for _ in range(calls):
        found = jax.block_until_ready(work())
    return found, time.process_time() - began


def figures(race: Race) -> tuple[list[str], bool]:
    """A row of the table, and whether it keeps its bounds."""
    data = jax.device_put(race.data)
    programs, compiling = zip(
        *(
            timed(lambda solver=solver: jax.jit(partial(race.program, solver)).lower(data).compile())
            for solver in (race.theirs, race.ours)
        ),
        strict=True,
    )
    turns = [[timed(partial(program, data), race.calls) for program in programs] for _ in range(REPEATS)]
    costs, warm = np.array([cost for cost, _ in turns[0]]), np.min([[own[1] for own in turn] for turn in turns], 0)
    solved = (costs <= np.nanmin(costs, 0) + SAME_COST).reshape(2, -1).mean(1)
    memory = [program.memory_analysis().temp_size_in_bytes for program in programs]
    ratios = [ours / theirs for theirs, ours in (warm, compiling, memory)]
    bounds = race.most_warm, race.most_compiling, race.most_memory
    cells = [
        f"{ratio:.2f}" + f" (over {bound:g})" * bool(ratio > bound) for ratio, bound in zip(ratios, bounds, strict=True)
    ]
    kept = solved[1] >= solved[0] and all(np.less_equal(ratios, bounds))
    return [f"{solved[1]:.2%}", f"{solved[0]:.2%}", *cells], kept


def main(names: list[str]) -> None:
    jax.config.update("jax_enable_x64", True)
    races = {race.__name__: race for race in (control, tracking, one_fit, regressions, many_variables)}
    found = {name: figures(races[name]()) for name in names or races}
    print(machine())
    header = ["work", "solved", "by the peer", "warm time over the peer's", "compiling", "working memory"]
    show(header, [[name, *row] for name, (row, _) in found.items()])
    sys.exit(not all(kept for _, kept in found.values()))


if __name__ == "__main__":
    main(sys.argv[1:])

"""optimistix's and optax's descents under vmap, from the tasks' data and starts to their solutions."""

from functools import partial
from typing import Any

import jax
import optax
import optimistix


def _vmapped(solve: Any, function: Any, method: Any, steps: int) -> Any:
    return jax.vmap(lambda data, start: solve(function, method, start, data, max_steps=steps, throw=False).value)


def bfgs(cost: Any, steps: int) -> Any:
    return _vmapped(optimistix.minimise, cost, optimistix.BFGS(1e-8, 1e-8), steps)


def levenberg_marquardt(residuals: Any, steps: int) -> Any:
    return _vmapped(optimistix.least_squares, residuals, optimistix.LevenbergMarquardt(1e-8, 1e-8), steps)


def lbfgs(cost: Any, steps: int) -> Any:
    def solve(data: Any, start: jax.Array) -> jax.Array:
        method, function = optax.lbfgs(), partial(lambda data, x: cost(x, data), data)

        def turn(_: Any, now: Any) -> Any:
            value, gradient = optax.value_and_grad_from_state(function)(now[0], state=now[1])
            step, state = method.update(gradient, now[1], now[0], value=value, grad=gradient, value_fn=function)
            return now[0] + step, state

        return jax.lax.fori_loop(0, steps, turn, (start, method.init(start)))[0]

    return jax.vmap(solve)

"""Drive a simulator that knows nothing of JAX, through ask and tell."""

import math

import jax
import numpy as np

import jemto

DISTANCES = [40.0, 45.0, 50.0]


def miss(x: np.ndarray, distance: float) -> float:
    """How far from its mark a ball lands, thrown at a speed and an angle against air drag."""
    across, up, vx, vy = 0.0, 0.0, x[0] * math.cos(x[1]), x[0] * math.sin(x[1])
    while up >= 0:
        drag = 0.005 * math.hypot(vx, vy)
        vx, vy = vx - 0.02 * drag * vx, vy - 0.02 * (9.81 + drag * vy)
        across, up = across + 0.02 * vx, up + 0.02 * vy
    return abs(across - distance)


problem = jemto.Problem.family(miss, DISTANCES, [5, 0.1], [50, 1.4], host=True)
algorithm = jemto.get_algorithm("amtde-pd", population=20)
state = algorithm.init(jax.random.key(0), problem, budget=600)

# jemto.minimize(problem, ...) would run this loop too. Owning it lets you send the jobs to a queue.
while not state.done:
    batch, state = algorithm.ask(state)
    x = np.asarray(problem.decode(batch.u))
    values = np.full(batch.active.shape, np.nan)
    for task, row in np.argwhere(batch.active):
        values[task, row] = miss(x[task, row], DISTANCES[task])
    state = algorithm.tell(state, batch, values)

print("metres off the mark:", state.best_f)
assert state.best_f.max() < 0.1

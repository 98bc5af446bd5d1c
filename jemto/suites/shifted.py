"""Tasks made of a base function, a shift and a rotation."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from jax import Array, lax

from jemto.backend.fastmath import matmul
from jemto.problem.task import Task
from jemto.suites import functions

Base = Callable[[Array], Array]

# Half the width of each function's usual box.
RADIUS: dict[Base, float] = {
    functions.sphere: 100,
    functions.rosenbrock: 50,
    functions.ackley: 50,
    functions.rastrigin: 50,
    functions.griewank: 100,
    functions.weierstrass: 0.5,
    functions.schwefel: 500,
    functions.rosenbrock_centred: 50,
    functions.elliptic: 100,
}


@cache
def objective(*bases: Base, slot: int = 0) -> Callable[[Array, dict[str, Array]], Array]:
    """f(x, p) = base(M (x - o)). Cached, since tasks are grouped by the identity of their function.

    With several bases, p["which"] chooses one at run time, so all problems of a two-task suite share
    one compiled program. `slot` keeps such tasks in separate groups, where only one branch runs.
    """

    def fn(x: Array, p: dict[str, Array]) -> Array:
        z = x - p["shift"]
        z = matmul(z, p["rotation"]) if "rotation" in p else z
        return lax.switch(p["which"], bases, z) if len(bases) > 1 else bases[0](z)

    return fn


def shifted_task(base: Base, shift: Any, rotation: np.ndarray | None = None, **options: Any) -> Task:
    """`base` on its usual box, moved by `shift` and turned by `rotation`."""
    shift = np.asarray(shift, float)
    params = {"shift": shift} if rotation is None else {"shift": shift, "rotation": rotation.T}
    radius = np.full(len(shift), RADIUS[base])
    return Task(objective(base), -radius, radius, params=params, **options)


def random_rotation(rng: np.random.Generator, dim: int) -> np.ndarray:
    """An orthogonal matrix drawn uniformly."""
    q, r = np.linalg.qr(rng.standard_normal((dim, dim)))
    return q * np.sign(np.diag(r))

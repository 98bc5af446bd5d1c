"""Families of tasks that are more or less related."""

from collections.abc import Callable
from typing import Any

import numpy as np

import jemto
from jemto.suites import functions
from jemto.suites.shifted import random_rotation

DIM, DESCRIPTORS = 10, 2


def family(base: Callable[..., Any], radius: float, *, jump: bool = False, useless: bool = False) -> Any:
    """Rotated tasks on [-1, 1] whose optima are a smooth, nonlinear map of their descriptors."""

    def build(tasks: int, seed: int) -> jemto.Problem:
        fixed, rng = np.random.default_rng(seed // 10_000), np.random.default_rng(seed)
        turn, slopes, phases = (
            random_rotation(fixed, DIM),
            fixed.normal(size=(DESCRIPTORS, DIM)),
            fixed.uniform(0, 7, (2, DIM)),
        )
        descriptors = rng.random((tasks, DESCRIPTORS))
        side = (descriptors[:, 0] > 0.3 + 0.4 * descriptors[:, 1]) * jump
        optima = 0.7 * np.sin(2 * descriptors @ slopes / np.sqrt(DESCRIPTORS) + phases[side.astype(int)])
        given = rng.random((tasks, DESCRIPTORS)) if useless else descriptors
        return jemto.Problem.family(
            lambda x, c: base(radius * (x - c) @ turn), optima, [-1] * DIM, 1, descriptors=given
        )

    return build


DESCRIBED = {
    "`arm`": lambda tasks, seed: jemto.get_problem("arm", tasks=tasks, seed=seed),
    "ellipsoids": family(functions.elliptic, 1),
    "Rastrigin": family(functions.rastrigin, 5),
    "ellipsoids with a jump": family(functions.elliptic, 1, jump=True),
    "spheres with useless descriptors": family(functions.sphere, 1, useless=True),
}


def unlike_valleys() -> jemto.Problem:
    """Ellipsoids that share neither their optimum nor, as those of `synthetic` do, their rotation."""
    rng = np.random.default_rng(0)
    turns = np.array([random_rotation(rng, 20) for _ in range(20)])
    data = rng.uniform(-0.8, 0.8, (20, 20)), turns
    return jemto.Problem.family(lambda x, p: functions.elliptic(100 * (x - p[0]) @ p[1]), data, [-1] * 20, 1)

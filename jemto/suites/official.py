"""The competition suites, built from their official data."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jax import Array

from jemto.errors import flag
from jemto.problem import Problem
from jemto.problem.task import Task
from jemto.suites import data
from jemto.suites import functions as f
from jemto.suites.shifted import Base, objective, shifted_task

_CLASSIC = (f.sphere, f.rosenbrock, f.ackley, f.rastrigin, f.griewank, f.weierstrass, f.schwefel)


def _classic_task(k: int, base: Base, shift: np.ndarray, rotation: np.ndarray) -> Task:
    plain = np.array_equal(rotation, np.eye(len(shift)))
    optimum: float | None = 0.0
    if base is f.schwefel:
        # Shifted or turned, Schwefel's function leaves its box and falls below zero.
        optimum = len(shift) * f.SCHWEFEL_FLOOR if plain and not shift.any() else None
    name = f"T{k + 1} {base.__name__.title()}"
    return shifted_task(base, shift, None if plain else rotation, name=name, optimum=optimum)


_CEC17 = {
    "CI_H": (f.griewank, f.rastrigin),
    "CI_M": (f.ackley, f.rastrigin),
    "CI_L": (f.ackley, f.schwefel),
    "PI_H": (f.rastrigin, f.sphere),
    "PI_M": (f.ackley, f.rosenbrock),
    "PI_L": (f.ackley, f.weierstrass),
    "NI_H": (f.rosenbrock, f.rastrigin),
    "NI_M": (f.griewank, f.weierstrass),
    "NI_L": (f.rastrigin, f.schwefel),
}


def cec17_mtso(number: int) -> Problem:
    """Two tasks whose optima coincide fully, partly or not at all (Da et al. 2017)."""
    file, bases = list(_CEC17.items())[number - 1]
    content = data.matlab("cec17-mtso", f"{file}.mat")
    tasks = []
    for k, base in enumerate(bases):
        shift = content.get(f"GO_Task{k + 1}", np.zeros(50)).ravel().astype(float)
        rotation = content.get(f"Rotation_Task{k + 1}", np.eye(len(shift)))
        params = {"shift": shift, "rotation": rotation.T, "which": _CLASSIC.index(base)}
        tasks.append(replace(_classic_task(k, base, shift, rotation), fn=objective(*_CLASSIC, slot=k), params=params))
    return Problem(tasks)


def cec19_matso(number: int) -> Problem:
    """Fifty shifted copies of one function."""
    shifts, rotations = (
        data.matlab("cec19-matso", f"{name}.mat")[name] for name in (f"GoTask{number}", f"RotationTask{number}")
    )
    return Problem([_classic_task(k, _CLASSIC[number], shifts[k], rotations[0, k].astype(float)) for k in range(50)])


# Each digit is a place in _CLASSIC, from 1.
_CYCLES = ["1", "2", "4", "123", "456", "257", "346", "23456", "234567", "34567"]


def _shift_and_rotation(suite: str, number: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    folder = f"benchmark_{number}"
    return data.text(suite, f"{folder}/bias_{k + 1}"), data.text(suite, f"{folder}/matrix_{k + 1}")


def wcci20_matso(number: int) -> Problem:
    """Fifty shifted and rotated tasks that cycle through up to six functions."""
    bases = [_CLASSIC[int(digit) - 1] for digit in _CYCLES[number - 1]]
    return Problem(
        [_classic_task(k, bases[k % len(bases)], *_shift_and_rotation("wcci20-matso", number, k)) for k in range(50)]
    )


_SCALE: dict[Base, float] = {
    f.weierstrass: 0.005,
    f.griewank: 6,
    f.modified_schwefel: 10,
    f.happy_cat: 0.05,
    f.griewank_rosenbrock: 0.05,
    f.hgbat: 0.05,
    f.katsuura: 0.05,
    f.rastrigin: 0.0512,
    f.rosenbrock_centred: 0.02048,
}

# CEC 2014 function number: its parts, and how many variables each takes.
_CEC14: dict[int, dict[Base, int]] = {
    5: {f.ackley: 50},
    6: {f.weierstrass: 50},
    7: {f.griewank: 50},
    11: {f.modified_schwefel: 50},
    13: {f.happy_cat: 50},
    15: {f.griewank_rosenbrock: 50},
    16: {f.schaffer: 50},
    17: {f.modified_schwefel: 15, f.rastrigin: 15, f.elliptic: 20},
    20: {f.hgbat: 10, f.discus: 10, f.griewank_rosenbrock: 15, f.rastrigin: 15},
    21: {f.schaffer: 5, f.hgbat: 10, f.rosenbrock_centred: 10, f.modified_schwefel: 10, f.elliptic: 15},
    22: {f.katsuura: 5, f.happy_cat: 10, f.griewank_rosenbrock: 10, f.modified_schwefel: 10, f.ackley: 15},
}
_PAIRS = [(6, 6), (7, 7), (17, 17), (13, 13), (15, 15), (21, 21), (22, 22), (5, 5), (11, 16), (20, 21)]


def _cec14(number: int) -> Callable[[Array], Array]:
    def fn(z: Array) -> Array:
        total, start = 0 * z[0], 0
        for base, count in _CEC14[number].items():
            total += base(_SCALE.get(base, 1) * z[start : start + count])
            start += count
        return total + 100 * number

    return fn


_CEC14_FUNCTIONS = tuple(map(_cec14, _CEC14))


def wcci20_mtso(number: int, unit_box: bool = False) -> Problem:
    """Two tasks from the CEC 2014 functions, hybrids included.

    Args:
        unit_box: search only from 0 to 1, which leaves the optima out, as Table 5 of Wang et al. (2023) seems to.
    """
    tasks, unit_box = [], flag("unit_box", unit_box)
    lower, upper = (0, 1) if unit_box else (-100, 100)
    for k, function in enumerate(_PAIRS[number - 1]):
        shift, rotation = _shift_and_rotation("wcci20-mtso", number, k)
        if len(_CEC14[function]) > 1:
            # Reordering the rotation's rows reorders z.
            rotation = rotation[data.text("wcci20-mtso", f"shuffle/shuffle_data_{function}_D50.txt").astype(int) - 1]
        params = {"shift": shift, "rotation": rotation.T, "which": list(_CEC14).index(function)}
        fn, name = objective(*_CEC14_FUNCTIONS, slot=k), f"T{k + 1} F{function}"
        optimum = None if unit_box else 100 * function
        tasks.append(Task(fn, np.full(50, lower), upper, name=name, params=params, optimum=optimum))
    return Problem(tasks)

"""Published problems that need no data files."""

from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.backend.fastmath import matmul
from jemto.errors import whole
from jemto.problem import Problem
from jemto.problem.task import Task
from jemto.suites import functions as f
from jemto.suites.shifted import Base, random_rotation, shifted_task


def mato10(dim: int = 50) -> Problem:
    """Ten tasks, four easy ones helping the hard ones (Chen et al. 2020, Table I)."""
    dim = whole("dim", dim, 2, 100_000)
    ones = np.ones(dim)
    halves = np.where(np.arange(dim) < dim // 2, 1.0, -1.0)
    rows = [
        ("Sphere", f.sphere, 0 * ones),
        ("Sphere", f.sphere, 80 * ones),
        ("Sphere", f.sphere, -80 * ones),
        ("Weierstrass", f.weierstrass, -0.4 * ones[: dim // 2]),
        ("Rosenbrock", f.rosenbrock_centred, 0 * ones),
        ("Ackley", f.ackley, 40 * ones),
        ("Weierstrass", f.weierstrass, -0.4 * ones),
        ("Schwefel", f.schwefel, 0 * ones),
        ("Griewank", f.griewank, -80 * halves),
        ("Rastrigin", f.rastrigin, 40 * halves),
    ]
    return Problem(
        [
            shifted_task(base, shift, name=f"T{k + 1} {name}", optimum=dim * f.SCHWEFEL_FLOOR * (base is f.schwefel))
            for k, (name, base, shift) in enumerate(rows)
        ]
    )


# Current against voltage, measured by Easwarakhanthan et al. (1986).
# fmt: off
_CELL = {
    "kelvin": 306.15,
    "volts": [-0.2057, -0.1291, -0.0588, 0.0057, 0.0646, 0.1185, 0.1678, 0.2132, 0.2545, 0.2924, 0.3269,
              0.3585, 0.3873, 0.4137, 0.4373, 0.4590, 0.4784, 0.4960, 0.5119, 0.5265, 0.5398, 0.5521,
              0.5633, 0.5736, 0.5833, 0.5900],
    "amps": [0.7640, 0.7620, 0.7605, 0.7605, 0.7600, 0.7590, 0.7570, 0.7570, 0.7555, 0.7540, 0.7505,
             0.7465, 0.7385, 0.7280, 0.7065, 0.6755, 0.6320, 0.5730, 0.4990, 0.4130, 0.3165, 0.2120,
             0.1035, -0.0100, -0.1230, -0.2100],
}
_MODULE = {
    "kelvin": 318.15,
    "volts": [0.1248, 1.8093, 3.3511, 4.7622, 6.0538, 7.2364, 8.3189, 9.3097, 10.2163, 11.0449, 11.8018,
              12.4929, 13.1231, 13.6983, 14.2221, 14.6995, 15.1346, 15.5311, 15.8929, 16.2229, 16.5241,
              16.7987, 17.0499, 17.2793, 17.4885],
    "amps": [1.0315, 1.0300, 1.0260, 1.0220, 1.0180, 1.0155, 1.0140, 1.0100, 1.0035, 0.9880, 0.9630,
             0.9255, 0.8725, 0.8075, 0.7265, 0.6345, 0.5345, 0.4275, 0.3185, 0.2085, 0.1010, -0.0080,
             -0.1110, -0.2090, -0.3030],
}
# fmt: on


def _diode_error(x: Array, p: dict[str, Array]) -> Array:
    """x = Iph, Isd, Rs, Rsh, a, and for a second diode Isd2, a2."""
    thermal = 1.3806503e-23 / 1.60217646e-19 * p["kelvin"]
    junction = p["volts"] + p["amps"] * x[2]
    residual = x[0] - junction / x[3] - p["amps"]
    for saturation, ideality in [(1, 4), (5, 6)][: (len(x) - 3) // 2]:
        residual -= x[saturation] * (jnp.exp(junction / (x[ideality] * thermal)) - 1)
    return jnp.sqrt(jnp.mean(residual**2))


def pv() -> Problem:
    """Three photovoltaic parameter extractions (Liu et al., test suite 3). Optima are the best known values."""
    rows = [
        ("single diode", [0, 0, 0, 0, 1], [1, 1e-6, 0.5, 100, 2], _CELL, 9.8602e-4),
        ("double diode", [0, 0, 0, 0, 1, 0, 1], [1, 1e-6, 0.5, 100, 2, 1e-6, 2], _CELL, 9.8248e-4),
        ("module", [0, 0, 0, 0, 1], [2, 5e-5, 2, 2000, 50], _MODULE, 2.4251e-3),
    ]
    return Problem([Task(_diode_error, lo, hi, name=name, params=p, optimum=best) for name, lo, hi, p, best in rows])


@cache
def _zdt4(base: Base) -> Callable[[Array, dict[str, Array]], Array]:
    def fn(x: Array, p: dict[str, Array]) -> Array:
        g = 1 + base(matmul(x[1:] - p["shift"], p["rotation"]))
        return jnp.stack([x[0], g * (1 - jnp.sqrt(x[0] / g))])

    return fn


def zdt4_mt() -> Problem:
    """Four two-objective tasks (Chen et al. 2020, Table IX), with rotations drawn from a fixed seed."""
    rng = np.random.default_rng(0)
    rows = [("G", f.griewank, 0.0), ("GR", f.griewank, 0.0), ("GRS", f.griewank, 50.0), ("AR", f.ackley, 0.0)]
    return Problem(
        [
            Task(
                _zdt4(base),
                [0] + [-100] * 49,
                [1] + [100] * 49,
                name=f"ZDT4-{name}",
                params={"shift": shift, "rotation": random_rotation(rng, 49) if "R" in name else np.eye(49)},
            )
            for name, base, shift in rows
        ]
    )


def zdt4_front(points: int = 1000) -> np.ndarray:
    """(points, 2) evenly spaced in the first objective along the true front of every `zdt4-mt` task."""
    first = np.linspace(0, 1, points)
    return np.stack([first, 1 - np.sqrt(first)], axis=1)

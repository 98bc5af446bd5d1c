"""Evaluating a request's traced tasks outside its run, at points from all over."""

from typing import Any

import jax
import numpy as np

from jemto.core import isolation
from jemto.core.request import Request
from jemto.problem import Measured, Problem
from jemto.space.axes import probe_points

_PROBES = 32
_PROBE_GENES = 2**14  # Large problems get fewer probes, down to two.


def excess_at_probes(request: Request) -> np.ndarray:
    """(K, P, C) the traced tasks' constraints at points from all over; zero for those on the host."""
    return np.array(traced_at(request, *probes(request)).excess)


def probes(request: Request) -> tuple[np.ndarray, np.ndarray]:
    """(K, P, D) points in the tasks' units, and the data of (K, P) keys."""
    problem, rng = request.problem, np.random.default_rng(0)
    shape = (problem.num_tasks, _columns(problem))
    u = probe_points(problem.axes, problem.kinds, rng.random((shape[1], problem.dim)))
    with request.context():
        x = np.array(_decode(request.inputs.problem, u.astype(request.dtype)), float)
    return x, rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def _columns(problem: Problem) -> int:
    if on_host(problem).all():
        return problem.objectives
    return max(int(np.clip(_PROBE_GENES // (problem.num_tasks * problem.dim), 2, _PROBES)), problem.objectives)


def on_host(problem: Problem) -> np.ndarray:
    return problem.by_task(lambda group: group.host)


def as_keys(words: Any) -> jax.Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


_decode = jax.jit(Problem.decode)


def traced_at(request: Request, x: np.ndarray, keys: np.ndarray) -> Measured:
    """The traced tasks at (K, P) points. These are padded to one count, so that one program serves."""
    count = x.shape[1]
    padding = [(0, 0), (0, max(_columns(request.problem) - count, 0)), (0, 0)]
    x, active = np.pad(x, padding).astype(request.dtype), np.pad(np.ones(x.shape[:2], bool), padding[:2])
    with request.context():
        typed = as_keys(np.pad(keys, padding)) if request.problem.declares("noisy") else None
        found = isolation.measure(request.inputs.problem, x, typed, active, decoded=True)[0]
    return jax.tree.map(lambda values: values[:, :count], found)

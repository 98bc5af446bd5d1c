"""The active-set solver and the quadratic model, held against their definitions."""

import jax
import numpy as np
import pytest

from jemto.algorithms.portfolio.parts import interpolation
from jemto.backend import control
from jemto.operators import quadratic_program


def programs(seed, dim, count, cap):
    """With repeated, opposite and empty limits, and a box."""
    rng, width = np.random.default_rng(seed), 200
    normals = rng.normal(size=(count, dim, width))
    normals[1], normals[2] = -normals[0], normals[3]
    normals = np.concatenate([normals, np.eye(dim)[..., None] + 0.3 * rng.normal(size=(dim, dim, width))])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    normals[4] = 0
    upper = np.concatenate([rng.normal(0.3 * np.isfinite(cap), 1, (count, width)), np.ones((dim, width))])
    upper = upper if np.isfinite(cap) else np.abs(upper) * (rng.random(upper.shape) < 0.7)
    upper[4] = np.inf
    lower = np.concatenate([np.full((count, width), -np.inf), -np.ones((dim, width))])
    caps = np.concatenate([np.full((count, width), cap), np.full((dim, width), np.inf)])
    return quadratic_program.Program(3 * rng.normal(size=(dim, width)), normals, lower, upper, caps)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dim", "count", "cap", "platform"),
    [(2, 6, np.inf, "cpu"), (7, 12, np.inf, "gpu"), (5, 9, 3.0, "cpu"), (5, 9, 1e6, "cpu")],
)
def test_a_programs_point_and_multipliers_meet_the_conditions_of_optimality(dim, count, cap, platform, x64):
    program = programs(dim, dim, count, cap)
    with control.target(platform):
        point, multipliers = map(np.asarray, jax.jit(quadratic_program.solve)(program))
    value, near = (program.normals * point).sum(1), 1e-7
    np.testing.assert_allclose(program.wanted - point, (program.normals * multipliers[:, None]).sum(0), atol=1e-5)
    assert (value >= program.lower - near).all() and (multipliers <= program.cap).all()
    assert ((value <= program.upper + near) | (multipliers == program.cap)).all()
    assert ((multipliers <= 0) | (value >= program.upper - near)).all()
    assert ((multipliers >= 0) | (value <= program.lower + near)).all()
    assert np.isinf(cap) or (multipliers == cap).any()


@pytest.mark.slow
def test_a_model_finds_a_quadratics_slope_and_curvature_and_ignores_an_outlier(x64):
    rng = np.random.default_rng(0)
    offsets, slope, root = rng.normal(0, 0.4, (30, 3)), rng.normal(size=3), rng.normal(size=(3, 3))
    rises = offsets @ slope + ((offsets @ root) ** 2).sum(1) / 2
    rises[0], rises[1] = 1e12, np.nan
    points = interpolation.Points(offsets, np.ones(30, bool), np.stack([rises, 2 * offsets[:, 0]], 1))
    slopes, curvature = interpolation.fit(points, 1e6 * np.eye(3))
    np.testing.assert_allclose(slopes, [slope, [2, 0, 0]], atol=2e-2)
    np.testing.assert_allclose(curvature, root @ root.T, atol=5e-2)


@pytest.mark.parametrize("values", [[2.0, 5.0], [0.01, 1.0], [-3.0, 1.0], [0.0, 0.0]])
def test_a_damped_step_is_newtons_or_reaches_the_edge(values, x64):
    values, slopes = np.array(values), np.array([1.0, -1.0])
    raised = np.asarray(interpolation.damped(values, slopes))
    assert (raised > 0).all() and np.ptp(raised - values) < 1e-12
    assert np.linalg.norm(slopes / raised) == pytest.approx(min(np.hypot(0.5, 0.2), 1) if values[0] == 2 else 1)

"""Predicting a new task's solution from solved ones, without a run."""

import numpy as np

from jemto import Problem
from jemto.results.prediction import Predictor


def predicted(descriptors, solutions, asked):
    problem = Problem.family(lambda x, own: x.sum(), descriptors, [-9] * 2, 9, descriptors=descriptors)
    return Predictor.of(problem).predict(asked, solutions, np.ones(len(solutions), bool))


def test_solutions_that_vary_linearly_are_predicted_between_the_tasks():
    rng, slopes = np.random.default_rng(0), np.array([[1, -2], [3, 0.5]])
    descriptors, asked = rng.random((300, 2)), rng.uniform(0.1, 0.9, (50, 2))
    np.testing.assert_allclose(predicted(descriptors, descriptors @ slopes, asked), asked @ slopes, atol=2e-3)


def test_solutions_that_are_strewn_along_a_gently_bent_valley_give_a_point_in_it():
    rng = np.random.default_rng(0)
    angle = np.pi / 4 + rng.uniform(-0.4, 0.4, 1000)
    found = predicted(rng.random((1000, 2)), np.c_[np.cos(angle), np.sin(angle)], rng.uniform(0.1, 0.9, (200, 2)))
    # The linear fit alone lies 0.016 inside the arc.
    assert np.median(np.abs(np.linalg.norm(found, axis=1) - 1)) < 0.009

"""Which descent a problem gets, and where its derivatives come from. Only its declarations and its sizes count."""

from typing import NamedTuple

from jemto.descents.base import Descent
from jemto.descents.levenberg_marquardt import LevenbergMarquardt
from jemto.descents.quasi_newton import DENSE_DIM, QuasiNewton
from jemto.descents.sqp import SQP
from jemto.evaluation.groups import JACOBIAN_DIM
from jemto.problem import Problem


class Plan(NamedTuple):
    """For all tasks of a problem.

    Attributes:
        fits: whether the descent works on residuals.
        gradients: whether it takes JAX's gradients of some tasks.
        differences: whether a batch has rows for them, as some task has no gradient from JAX.
        jacobians: whether `step` may take JAX's Jacobians of the residuals in place of those rows.
    """

    descent: Descent
    fits: bool
    gradients: bool
    differences: bool
    jacobians: bool = False

    def rows(self, dim: int) -> int:
        """Of a batch."""
        return 1 + self.differences * dim * (1 if self.fits else 2)


def plan_for(problem: Problem) -> Plan:
    """The descent that serves all of its tasks."""
    groups = [part.group for part in problem.parts]
    exact = [group.exact for group in groups]
    if problem.constrained:
        return Plan(SQP(), fits=False, gradients=any(exact), differences=not all(exact))
    if all(group.residuals for group in groups) and not (all(exact) and problem.dim > JACOBIAN_DIM):
        smooth = all(group.smooth for group in groups)
        return Plan(LevenbergMarquardt(), fits=True, gradients=False, differences=True, jacobians=smooth)
    descent = QuasiNewton(limited=problem.dim > DENSE_DIM)
    return Plan(descent, fits=False, gradients=any(exact), differences=not all(exact))

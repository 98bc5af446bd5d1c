"""A released import path of the plain solvers."""

from jemto.algorithms.abc import ABC
from jemto.algorithms.de import DE
from jemto.algorithms.ga import GA
from jemto.algorithms.parts import Solver
from jemto.algorithms.pso import PSO

__all__ = ["ABC", "DE", "GA", "PSO", "Solver"]

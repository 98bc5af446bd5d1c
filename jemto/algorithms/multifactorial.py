"""A released import path of MFEA and its relatives."""

from jemto.algorithms.mfde import MFDE
from jemto.algorithms.mfea import MFEA
from jemto.algorithms.mfea_ii import MFEAII
from jemto.algorithms.mfpso import MFPSO

__all__ = ["MFDE", "MFEA", "MFEAII", "MFPSO"]

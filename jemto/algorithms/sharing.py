"""A released import path of the methods that share whole offspring."""

from jemto.algorithms.ebs import EBSDE, EBSGA
from jemto.algorithms.mtea_ad import MTEAAD
from jemto.algorithms.sbo import SBO

__all__ = ["EBSDE", "EBSGA", "MTEAAD", "SBO"]

"""The import path of release 0.1.0."""

from jemto.core.base import Algorithm

__all__ = ["Algorithm"]

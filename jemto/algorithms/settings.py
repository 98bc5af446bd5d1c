"""The import path of release 0.1.0."""

from jemto.core.settings import Settings, setting

__all__ = ["Settings", "setting"]

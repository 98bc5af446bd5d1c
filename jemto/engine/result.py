"""The import path of release 0.1.0."""

from jemto.storage.result import History, Result

__all__ = ["History", "Result"]

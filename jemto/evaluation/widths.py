"""Residuals of tasks of any lengths in one array, whose size follows their number and not the longest task's.

A descent uses only the inner products of one task's rows. The P rows of a task that is too long are therefore written
in an orthonormal basis of their own, which keeps those products exactly and takes P columns.
"""

from typing import Any

import numpy as np

_MOST_PADDING, _FREE_PADDING = 4, 2**16  # A row of all tasks may be so many times their residuals, and so many more.


def common_width(lengths: np.ndarray, rows: int) -> int:
    """The columns for tasks with so many (K,) residuals, of which there are so many rows each."""
    room = (_MOST_PADDING * int(lengths.sum()) + _FREE_PADDING) // len(lengths)
    return min(int(lengths.max()), max(room, rows))


def narrowed(residuals: Any, width: int, xp: Any) -> Any:
    """(..., P, R) residuals in at most `width` ≥ P columns, in jax.numpy or NumPy. A row that is not finite is NaN."""
    if residuals.shape[-1] <= width:
        return residuals
    finite = xp.isfinite(residuals).all(-1, keepdims=True)
    return xp.where(finite, xp.linalg.qr(xp.where(finite, residuals, 0).mT, mode="r").mT, np.nan)

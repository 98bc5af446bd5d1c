"""Series with gaps, or of different lengths. This needs only NumPy, so worker processes can use it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jemto.data.arrays import floats, has_gaps, numbers_of
from jemto.errors import JemtoError

MASK_UNREAD = "the function never reads p.mask, so the padding would count as data"


class Padded(NamedTuple):
    """Series brought to one length. `mask` is true for the real entries of `values`."""

    values: Any
    mask: Any


def padded(series: Iterable[Any]) -> Padded:
    """Series of different lengths as the parameters of one family, which then compiles once.

    The function gets `p.values`, (L, ...) with its last entry repeated, and must leave out those where
    `p.mask`, (L,), is false. That is so for a masked entry too. The result may also be a leaf of a larger pytree.

    Args:
        series: K arrays that differ only in the length of their first axis, of which L is the longest.

    Examples:
        >>> def misfit(x, series):
        ...     return jnp.sum(jnp.where(series.mask, series.values - x[0], 0) ** 2)
        >>> jemto.Problem.family(misfit, jemto.padded([[1, 2, 3], [4]]), [0], [5]).num_tasks
        2
    """
    given = list(series)
    arrays = [_real_or_complex(f"padded: series {k}", own) for k, own in enumerate(given)]
    if not arrays:
        raise JemtoError("padded takes a list with a series for each task, and this one is empty")
    for k, own in enumerate(arrays):
        if not own.ndim or not len(own) or own.shape[1:] != arrays[0].shape[1:]:
            raise JemtoError(
                f"padded: series {k} has shape {own.shape} and series 0 has {arrays[0].shape}; "
                "they may differ only in their first axis, and none may be empty"
            )
    lengths = np.array([len(own) for own in arrays])
    mask = np.arange(lengths.max()) < lengths[:, None]
    for k, own in enumerate(given):
        if has_gaps(own):
            mask[k, : len(own)] = ~own.mask.reshape(len(own), -1).any(1)
    last_real = np.where(mask, np.arange(mask.shape[1]), 0).max(1, keepdims=True)
    places = np.where(mask, np.arange(mask.shape[1]), last_real)
    return Padded(np.stack([own[at] for own, at in zip(arrays, places, strict=True)]), mask)


def _real_or_complex(label: str, values: Any) -> np.ndarray:
    try:
        array = numbers_of(values)
    except ValueError:
        return floats(label, values)
    return array if array.dtype.kind == "c" else floats(label, array)


class Gapped(NamedTuple):
    """A fit's masked array. Where an entry is `missing`, `values` holds a real one of the same task."""

    values: Any
    missing: Any


def gapped(array: np.ma.MaskedArray, family: bool) -> Gapped:
    """From one task's array, or from a family's with its leading axis of tasks."""
    shape = (len(array) if family and array.ndim else 1, -1)
    values, missing = numbers_of(array).reshape(shape), np.ma.getmaskarray(array).reshape(shape).copy()
    real = np.take_along_axis(values, missing.argmin(1, keepdims=True), 1)
    return Gapped(np.where(missing, real, values).reshape(array.shape), missing.reshape(array.shape))


class Observed(NamedTuple):
    """A fit's parameters that have gaps, and for each task a `mask` of the residuals that are observations."""

    params: Any
    mask: Any


@dataclass
class Reads:
    """Which fields of a host task's padded series its functions have looked at."""

    values: bool = False
    mask: bool = False


class Watched(Padded):
    """Padded series that note in `reads` what is read."""

    reads: Reads

    @classmethod
    def of(cls, values: Any, mask: Any, reads: Reads) -> "Watched":
        """Several series may share their `reads`."""
        watched = cls(values, mask)
        watched.reads = reads
        return watched

    def __getitem__(self, index: Any) -> Any:
        if reads := vars(self).get("reads"):  # A copy that the function has made has none.
            only_values = index in (0, -2)
            vars(reads)["values" if only_values else "mask"] = True
        return tuple.__getitem__(self, index)

    def __iter__(self) -> Iterator[Any]:
        return iter((self[0], self[1]))

    def __reduce__(self) -> tuple[Any, ...]:
        return Watched.of, (*tuple.__iter__(self), self.reads)

    values = property(lambda self: self[0])  # type: ignore[assignment]
    mask = property(lambda self: self[1])  # type: ignore[assignment]

"""How a function sees its row of a table. This needs only NumPy, so worker processes can use it."""

from collections.abc import Mapping
from typing import Any

import numpy as np


class Row(dict[str, Any]):
    """Values by column name, as p["a"] or p.a."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"params has no column {name!r}; it has {list(self)}") from None


class Labelled(np.ndarray):
    """The numbers of a pandas object, for a host function: an array that also answers to names.

    Text indices, and attributes that an array lacks, go to the `source`.
    """

    source: Any = None

    @classmethod
    def of(cls, values: Any, source: Any) -> "Labelled":
        """`values`, with the names of a pandas object or a `Row`."""
        array = np.asarray(values).view(cls)
        array.source = source
        return array

    def __getitem__(self, index: Any) -> Any:
        names = index if isinstance(index, list) and index else [index]
        if self.source is None or not all(isinstance(name, str) for name in names):
            return np.asarray(self)[index]
        if isinstance(index, list) and isinstance(self.source, Mapping):
            return np.array([self.source[name] for name in names])
        return self.source[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or self.source is None:
            raise AttributeError(name)
        return getattr(self.source, name)

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __reduce__(self) -> tuple[Any, ...]:
        return Labelled.of, (np.asarray(self), self.source)

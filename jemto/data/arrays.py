"""Reading what users give as numbers. This needs only NumPy, so worker processes can use it."""

from typing import Any

import numpy as np

from jemto.errors import JemtoError


def unmasked(values: Any) -> Any:
    """`values` with NaN for whatever NumPy has masked or pandas marks as missing."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(values.mask, np.nan, values.data) if values.mask.any() else values.data
    if isinstance(values, list | tuple) and not (values and all(type(item) is float for item in values)):
        return [unmasked(item) for item in values]
    if is_pandas(values):
        if not hasattr(values, "to_numpy"):
            return np.nan  # pd.NA
        return _from_pandas(values)
    return values


def is_pandas(value: Any) -> bool:
    """Whether `value` is one of pandas' objects, found out without importing it."""
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(value).__mro__)


def _from_pandas(values: Any) -> np.ndarray:
    array = values.to_numpy()
    types = list(values.dtypes) if values.ndim == 2 else [values.dtype]
    if array.dtype == object and all(kind.kind in "fiub" for kind in types):
        return values.to_numpy(float, na_value=np.nan)
    return array


def floats(label: str, values: Any) -> np.ndarray:
    """A float64 copy."""
    try:
        return np.array(unmasked(values), dtype=float)
    except (TypeError, ValueError) as error:
        raise JemtoError(f"{label} must be an array of numbers ({error})") from None


def is_number_list(node: Any) -> bool:
    """Whether `node` is a list of numbers, nested or not, which stands for one array."""
    return isinstance(node, list) and bool(node) and all(_is_number(item) or is_number_list(item) for item in node)


def _is_number(value: Any) -> bool:
    return np.isscalar(value) and not isinstance(value, str | bytes)

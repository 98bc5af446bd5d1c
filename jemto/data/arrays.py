"""Reading what users give as numbers. This needs only NumPy, so worker processes can use it."""

from typing import Any

import numpy as np

from jemto.errors import JemtoError

NUMERIC = "fiubc"
"""The kinds of NumPy type that hold numbers."""


def unmasked(values: Any) -> Any:
    """`values` in a form that NumPy reads without loss, with NaN for whatever is masked or missing."""
    if isinstance(values, np.ma.MaskedArray):
        return np.where(values.mask, np.nan, values.data) if values.mask.any() else values.data
    if isinstance(values, list | tuple):
        return values if all(type(item) in (float, int) for item in values) else [unmasked(item) for item in values]
    if is_pandas(values):
        return _from_pandas(values) if hasattr(values, "to_numpy") else np.nan  # That is pd.NA.
    if is_tensor(values):
        tensor = values.detach().cpu().resolve_conj()
        return (tensor.double() if tensor.is_floating_point() else tensor).numpy()
    return values


def has_gaps(values: Any) -> bool:
    """Whether `values` is a masked array with a masked entry."""
    return isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)


def comes_from(value: Any, library: str) -> bool:
    """Whether `value` is one of a library's objects, found out without importing that."""
    return any(kind.__module__.partition(".")[0] == library for kind in type(value).__mro__)


def is_pandas(value: Any) -> bool:
    """Whether `value` is one of pandas' objects."""
    return comes_from(value, "pandas")


def is_tensor(value: Any) -> bool:
    """Whether `value` is a torch tensor."""
    return comes_from(value, "torch") and hasattr(value, "detach")


def numbers_of(values: Any) -> np.ndarray:
    """A copy, of a type that is not one of `NUMERIC` if `values` are no array of numbers."""
    array = np.array(unmasked(values))
    # Such as bfloat16, which NumPy itself does not know.
    return array.astype(float) if array.dtype.kind == "V" and "float" in array.dtype.name else array


def _from_pandas(values: Any) -> np.ndarray:
    array = values.to_numpy()
    types = list(values.dtypes) if values.ndim == 2 else [values.dtype]
    if array.dtype == object and all(kind.kind in "fiub" for kind in types):
        return values.to_numpy(float, na_value=np.nan)
    return array


def floats(label: str, values: Any) -> np.ndarray:
    """A float64 copy."""
    try:
        array = numbers_of(values)
        if array.dtype.kind in "mM":
            raise TypeError("it holds dates or durations; give them as numbers, in a unit of your choice")
        if array.dtype.kind == "c" and array.imag.any():
            raise TypeError("it is complex; give its real and imaginary parts")
        return np.asarray(array.real, float)
    except (TypeError, ValueError) as error:
        raise JemtoError(f"{label} must be an array of numbers ({error})") from None


def is_number_list(node: Any) -> bool:
    """Whether `node` is a list of numbers, nested or not, which stands for one array."""
    return isinstance(node, list) and bool(node) and all(_is_number(item) or is_number_list(item) for item in node)


def _is_number(value: Any) -> bool:
    return np.isscalar(value) and not isinstance(value, str | bytes)

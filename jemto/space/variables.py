"""The variables that a task's `space` is made of."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import numpy as np

from jemto.data.arrays import floats, is_number_list, is_pandas
from jemto.errors import MAX_COUNT, JemtoError, flag, whole


def _bounds(kind: str, low: Any, high: Any, shape: Any) -> tuple[np.ndarray, np.ndarray]:
    """Finite, ordered bounds of the variable's shape."""
    low, high = floats(f"{kind}: low", low), floats(f"{kind}: high", high)
    sizes = shape if isinstance(shape, Iterable) else [shape]
    wanted = None if shape is None else tuple(whole(f"{kind}: shape", size, 1) for size in sizes)
    try:
        full = np.broadcast_shapes(low.shape, high.shape) if wanted is None else wanted
        low, high = np.broadcast_to(low, full), np.broadcast_to(high, full)
    except ValueError:
        fit = "each other" if wanted is None else f"shape={wanted}"
        raise JemtoError(f"{kind}: low has shape {low.shape} and high {high.shape}, which do not fit {fit}") from None
    if not low.size:
        raise JemtoError(f"{kind}: the bounds are empty")
    with np.errstate(all="ignore"):
        if not np.isfinite(high - low).all():
            raise JemtoError(f"{kind}: the bounds must be finite; for a variable without any, use jemto.around")
    for at in np.flatnonzero(low > high)[:1]:
        raise JemtoError(f"{kind}: low = {low.flat[at]:g} is above high = {high.flat[at]:g}")
    return low, high


@dataclass(frozen=True, eq=False)
class Real:
    """A real number from `low` to `high`, or an array of them.

    Args:
        log: search the logarithm, for a range that spans orders of magnitude.
        shape: of the array; by default that of the bounds.
    """

    low: Any
    high: Any
    _: KW_ONLY
    log: bool = False
    shape: Any = None

    def __post_init__(self) -> None:
        low, high = _bounds("Real", self.low, self.high, self.shape)
        log = flag("Real: log", self.log)
        if log and low.min() <= 0:
            raise JemtoError(f"Real: log=True needs a range above zero, and this one starts at {low.min():g}")
        vars(self).update(low=low[()], high=high[()], log=log, shape=low.shape)


@dataclass(frozen=True, eq=False)
class Integer:
    """A whole number from `low` to `high`, both included, or an array of them with this `shape`."""

    low: Any
    high: Any
    _: KW_ONLY
    shape: Any = None

    def __post_init__(self) -> None:
        low, high = _bounds("Integer", self.low, self.high, self.shape)
        for name, bound in (("low", low), ("high", high)):
            for value in bound[(bound != np.floor(bound)) | (np.abs(bound) > MAX_COUNT)][:1]:
                whole(f"Integer: {name}", float(value), -MAX_COUNT)
        vars(self).update(low=low.astype(int)[()], high=high.astype(int)[()], shape=low.shape)


@dataclass(frozen=True, eq=False)
class Choice:
    """One of some `options`, which may be any objects.

    A host function gets the option. A traced one gets its value if all options are numbers, and
    otherwise its index.
    """

    options: Any

    def __post_init__(self) -> None:
        if isinstance(self.options, str | bytes | Set | Mapping) or not isinstance(self.options, Iterable):
            # A set's order changes between processes, and stored results hold indices.
            raise JemtoError(f"Choice takes a list of options, not a {type(self.options).__name__}")
        options = tuple(option.item() if isinstance(option, np.generic) else option for option in self.options)
        if not options:
            raise JemtoError("Choice needs at least one option, and this one is empty")
        vars(self).update(options=options)


@dataclass(frozen=True, eq=False)
class Unbounded:
    """An array of real numbers near a `guess`, each with a `scale`. `around` makes them."""

    guess: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True, eq=False)
class Fixed:
    """A part of a guess that is no number, such as a network's activation function."""

    value: Any


@dataclass(frozen=True, eq=False)
class Around:
    """What `around` returns: the guess's structure, and an `Unbounded` or a `Fixed` for each of its leaves."""

    structure: Any
    leaves: tuple[Unbounded | Fixed, ...]


def around(guess: Any, scale: Any = 1.0) -> Around:
    """A space without bounds, searched from a guess.

    Args:
        guess: any pytree, such as an array or a flax or equinox network. Its numbers are the variables.
        scale: how far the first steps go: one number, or a pytree like the guess with a number or an
            array for each leaf. The search can end up to 10**8 scales away.
    """
    structure: Any
    paths, structure = jax.tree_util.tree_flatten_with_path(guess, is_leaf=is_number_list)
    if np.isscalar(scale) or getattr(scale, "ndim", None) == 0:
        scales = [scale] * len(paths)
    else:
        try:
            scales = structure.flatten_up_to(scale)
        except (ValueError, TypeError) as error:
            cause = str(error).splitlines()[0][:200]
            raise JemtoError(f"around: scale must be one number, or have the guess's structure ({cause})") from None
    leaves = tuple(
        _unbounded(f"around: guess{jax.tree_util.keystr(path)}", leaf, own) if _is_variable(leaf) else Fixed(leaf)
        for (path, leaf), own in zip(paths, scales, strict=True)
    )
    if not any(isinstance(leaf, Unbounded) and leaf.guess.size for leaf in leaves):
        raise JemtoError("around: the guess holds no real numbers to search")
    return Around(structure, leaves)


def _is_variable(leaf: Any) -> bool:
    if isinstance(leaf, Real | Integer | Choice | Around):
        raise JemtoError("around takes numbers; put it beside the other variables, as in {'w': around(w), 'n': ...}")
    if is_number_list(leaf) or is_pandas(leaf) or (isinstance(leaf, int | float) and not isinstance(leaf, bool)):
        return True
    dtype = getattr(leaf, "dtype", None) if hasattr(leaf, "shape") and not isinstance(leaf, type) else None
    if dtype is not None and jax.dtypes.issubdtype(dtype, np.complexfloating):
        raise JemtoError("around: the guess holds complex numbers; give their real and imaginary parts")
    return dtype is not None and jax.dtypes.issubdtype(dtype, np.number)


def _unbounded(label: str, leaf: Any, scale: Any) -> Unbounded:
    guess, scale = floats(label, leaf), floats(f"{label}: scale", scale)
    if not np.isfinite(guess).all():
        raise JemtoError(f"{label} is not finite")
    if not (np.isfinite(scale) & (scale > 0)).all():
        raise JemtoError(f"{label}: scale must be finite and above zero, not {scale.min():g}")
    try:
        return Unbounded(guess, np.broadcast_to(scale, guess.shape))
    except ValueError:
        raise JemtoError(f"{label} has shape {guess.shape}, and its scale {scale.shape}") from None

"""A space without bounds, made from a guess."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jemto.data.arrays import is_number_list, is_pandas, is_tensor
from jemto.data.labels import Known, PerTask, aligned, labels_of
from jemto.data.traced import is_traced, module_for, reals
from jemto.errors import JemtoError
from jemto.space import networks
from jemto.space.variables import Choice, Integer, Permutation, Real

# A guess between these sizes is searched in steps of 1, as it may well stand for "about zero" or "about one".
_TINY, _HUGE = 1e-3, 1e2
_MOST_UNLIKE = 32  # The elements of a larger array are taken to be of one kind, and so share a scale.


@dataclass(frozen=True, eq=False)
class Unbounded:
    """An array of real numbers near a `guess`, each with a `scale`. `around` makes them."""

    guess: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True, eq=False)
class Fixed:
    """A part of a guess that is not searched, such as a network's activation function."""

    value: Any


@dataclass(frozen=True, eq=False)
class Around:
    """What `around` returns: the guess's structure, and an `Unbounded` or a `Fixed` for each of its leaves.

    Attributes:
        earlier: how release 0.2 read the same arguments, if otherwise. Its checkpoints go on with that.
    """

    structure: Any
    leaves: tuple[Unbounded | Fixed, ...]
    earlier: "Around | None" = None


def around(guess: Any, scale: Any = None) -> Around:
    """A space without bounds, searched from a guess.

    Args:
        guess: any pytree, such as an array or a flax or equinox network. Its numbers are the variables,
            apart from a network's settings, counters and running statistics.
        scale: how far the first steps go: one number, or a pytree like the guess with a number or an
            array for each leaf. By default it is 1, or the size of a guess below 0.001 or above 100.
            The search can end up to 10**8 scales away.

    Examples:
        >>> space = jemto.around({"w": np.zeros(4), "b": 1.0}, scale=0.1)
        >>> jemto.Problem([jemto.Task(lambda x: x["w"].sum() + x["b"], space=space)]).dim
        5
    """
    structure: Any
    paths, structure = jax.tree_util.tree_flatten_with_path(guess, is_leaf=is_number_list)
    roles, leaves, earlier = networks.roles(guess), list[Unbounded | Fixed](), list[Unbounded | Fixed]()
    for (path, leaf), own, role in zip(paths, _scales(structure, scale), roles, strict=True):
        if not _holds_numbers(leaf):
            leaves.append(Fixed(leaf))
            earlier.append(leaves[-1])
            continue
        label, kept = f"around: guess{jax.tree_util.keystr(path)}", role == networks.Role.SETTING
        if kept and (is_traced(leaf) or not np.isfinite(reals(label, leaf)).all()):
            earlier.append(Fixed(leaf))
        else:
            earlier.append(_unbounded(label, leaf, 1.0 if own is None else own))
        if kept or isinstance(earlier[-1], Fixed):
            leaves.append(Fixed(leaf))
        elif own is None and role == networks.Role.PLAIN:
            leaves.append(_rescaled(earlier[-1]))
        else:
            leaves.append(earlier[-1])
    if not any(isinstance(leaf, Unbounded) and leaf.guess.size for leaf in leaves):
        raise JemtoError("around: the guess holds no real numbers to search")
    return Around(structure, tuple(leaves), None if leaves == earlier else Around(structure, tuple(earlier)))


def natural_scale(guess: Any) -> Any:
    """The length of the first steps from each element of a guess."""
    size = abs(guess)
    return module_for(guess).where(((size > 0) & (size < _TINY)) | (size > _HUGE), size, 1.0)


def _rescaled(variable: Unbounded) -> Unbounded:
    guess = variable.guess
    scale = natural_scale(guess if guess.size <= _MOST_UNLIKE else abs(guess).max())
    unchanged = not is_traced(scale) and (scale == 1).all()
    return variable if unchanged else Unbounded(guess, module_for(scale).broadcast_to(scale, guess.shape))


def _scales(structure: Any, scale: Any) -> list[Any]:
    if scale is None or np.isscalar(scale) or getattr(scale, "ndim", None) == 0:
        return [scale] * structure.num_leaves
    try:
        return structure.flatten_up_to(scale)
    except (ValueError, TypeError) as error:
        cause = str(error).splitlines()[0][:200]
        raise JemtoError(f"around: scale must be one number, or have the guess's structure ({cause})") from None


def _holds_numbers(leaf: Any) -> bool:
    if isinstance(leaf, Real | Integer | Choice | Permutation | Around):
        raise JemtoError("around takes numbers; put it beside the other variables, as in {'w': around(w), 'n': ...}")
    if isinstance(leaf, PerTask):
        raise JemtoError("around takes one guess for all tasks; write Real(-np.inf, np.inf, guess=per_task(...))")
    if is_number_list(leaf) or is_pandas(leaf) or (isinstance(leaf, int | float) and not isinstance(leaf, bool)):
        return True
    if is_tensor(leaf):
        leaf = np.empty(0, complex if leaf.is_complex() else bool if "bool" in str(leaf.dtype) else float)
    dtype = getattr(leaf, "dtype", None) if hasattr(leaf, "shape") and not isinstance(leaf, type) else None
    if isinstance(leaf, complex) or (dtype is not None and jax.dtypes.issubdtype(dtype, np.complexfloating)):
        raise JemtoError("around: the guess holds complex numbers; give their real and imaginary parts")
    return dtype is not None and jax.dtypes.issubdtype(dtype, np.number)


def _unbounded(label: str, leaf: Any, scale: Any) -> Unbounded:
    guess, scale = (
        reals(label, leaf),
        reals(f"{label}: scale", aligned("around: scale", scale, Known(labels_of(leaf)))),
    )
    if not is_traced(guess) and not np.isfinite(guess).all():
        raise JemtoError(f"{label} is not finite")
    if not is_traced(scale) and not (np.isfinite(scale) & (scale > 0)).all():
        raise JemtoError(f"{label}: scale must be finite and above zero, not {scale.min():g}")
    try:
        return Unbounded(guess, module_for(scale).broadcast_to(scale, guess.shape))
    except ValueError:
        raise JemtoError(f"{label} has shape {guess.shape}, and its scale {scale.shape}") from None


def as_released(space: Any) -> Any:
    """A space with the `earlier` reading of each `around` in it; None if none has one."""
    leaves, structure = jax.tree.flatten(space)
    earlier = [leaf.earlier or leaf if isinstance(leaf, Around) else leaf for leaf in leaves]
    return None if all(a is b for a, b in zip(leaves, earlier, strict=True)) else jax.tree.unflatten(structure, earlier)

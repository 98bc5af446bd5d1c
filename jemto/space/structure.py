"""The structure of a task's variables: from a flat point to what the user wrote, and back."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jemto.data import tables
from jemto.data.arrays import floats, is_number_list
from jemto.data.labels import UNKNOWN, Known, PerTask, aligned
from jemto.data.traced import is_traced, joined, module_for
from jemto.errors import JemtoError
from jemto.space import axes
from jemto.space.around import Around, Fixed, Unbounded
from jemto.space.variables import Choice, Integer, Permutation, Real, rows_for

_FINEST_KEYS = 2**22  # Beyond, float32 cannot tell apart the origins of a permutation's genes; see `Axes`.


@dataclass(frozen=True, eq=False)
class Leaf:
    """One variable.

    Attributes:
        path: the keys and indices that lead to it.
        kind: "real", "integer", "choice", "order", or "fixed" for a part that is not searched.
        options: of a choice; a fixed part has its value as the only one.
        shared: whether it has one value for all tasks.
    """

    path: tuple[Any, ...]
    kind: str
    shape: tuple[int, ...] = ()
    options: tuple[Any, ...] = ()
    shared: bool = False

    @property
    def name(self) -> str:
        """Such as "rate" or "layers.0.weight"."""
        return ".".join(map(str, self.path)) or "x"

    @property
    def size(self) -> int:
        """Its number of genes."""
        return 0 if self.kind == "fixed" else math.prod(self.shape)

    @property
    def element_names(self) -> list[str]:
        """A name for each gene, such as "w[0,1]"."""
        if not self.shape:
            return [self.name] * self.size
        return [f"{self.name}[{','.join(map(str, index))}]" for index in np.ndindex(self.shape)]

    @property
    def by_index(self) -> bool:
        """Whether it is a choice of which a traced function gets the index."""
        return self.kind == "choice" and not all(isinstance(option, numbers.Real) for option in self.options)

    def traced(self, values: Array) -> Any:
        """What a traced function gets for this variable's (..., size) `values`."""
        if self.kind == "fixed":
            return self.options[0]
        values = values.reshape(values.shape[:-1] + self.shape)
        if self.kind == "real":
            return values
        if self.kind in ("integer", "order") or self.by_index:
            return values.astype(int)
        table = np.array(self.options)
        return jnp.asarray(table, values.dtype if table.dtype.kind == "f" else None)[values.astype(jnp.int32)]

    def plain(self, values: np.ndarray) -> Any:
        """Python and NumPy values for (..., size) `values`. A point that was never found is NaN, or None."""
        if self.kind == "fixed":
            return self.options[0]
        values = values.reshape(values.shape[:-1] + self.shape).astype(float)
        missing = np.isnan(values)
        if self.kind == "choice":
            return self._chosen(np.where(missing, -1, values).astype(int))
        values = values.astype(int) if self.kind != "real" and not missing.any() else values
        return values if values.ndim else values.item()

    def _chosen(self, index: np.ndarray) -> Any:
        if not index.ndim:
            return self.options[index] if index >= 0 else None
        if (index >= 0).all() and len(set(map(type, self.options))) == 1 and np.isscalar(self.options[0]):
            return np.array(self.options)[index]
        return np.fromiter((*self.options, None), object)[index]

    def numbers(self, value: Any) -> np.ndarray:
        """The flat values that stand for `value`."""
        if isinstance(value, PerTask):
            raise JemtoError(f"{self.name} is given per task, where one task's value is wanted")
        if self.kind == "choice":
            return np.array([float(self._index(value))])
        values = floats(self.name, value)
        if values.shape != self.shape:
            raise JemtoError(f"{self.name} has shape {values.shape}, not {self.shape}")
        if self.kind == "integer" and (values > np.floor(values)).any():
            raise JemtoError(f"{self.name} must be whole, not {value}")
        if self.kind == "order":
            known = values[~np.isnan(values).all(-1)]
            if (np.sort(known) != np.arange(self.shape[-1])).any():
                raise JemtoError(f"{self.name} must hold each of the integers 0 to {self.shape[-1] - 1} once")
        return values.ravel()

    def numbers_by_task(self, value: Any, tasks: int, known: Known) -> Any:
        """(tasks, size) from one value for all tasks, or one for each."""
        if is_traced(value.values if isinstance(value, PerTask) else value):
            return self._traced_by_task(value, tasks)
        try:
            if not isinstance(value, PerTask):
                return np.broadcast_to(self.numbers(value), (tasks, self.size))
        except JemtoError:
            if isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
                raise
            if len(value) != tasks:
                raise
        value = aligned(f"x0's {self.name}", value, known)
        entries = value.values if isinstance(value, PerTask) else value
        if len(entries) != tasks:
            raise JemtoError(f"{self.name} is given for {len(entries)} tasks, not {tasks}")
        if self.kind == "choice":
            return np.array([self.numbers(entry) for entry in entries])
        return replace(self, shape=(tasks, *self.shape)).numbers(entries).reshape(tasks, self.size)

    def _traced_by_task(self, value: Any, tasks: int) -> Array:
        """The inverse of `traced`."""
        values = jnp.asarray(value.values if isinstance(value, PerTask) else value)
        if values.shape not in (self.shape, (tasks, *self.shape)):
            raise JemtoError(f"{self.name} has shape {values.shape}, not {self.shape} or {(tasks, *self.shape)}")
        if self.kind == "choice" and not self.by_index:
            values = jnp.abs(values[..., None] - np.array(self.options, float)).argmin(-1)
        return jnp.broadcast_to(values.astype(float).reshape(-1, self.size), (tasks, self.size))

    def _index(self, value: Any) -> int:
        value = value.item() if getattr(value, "shape", None) == () else value
        # True equals 1, so an option of the same type comes first.
        for strict in (True, False):
            for index, option in enumerate(self.options):
                if option is value or ((type(option) is type(value) or not strict) and _equal(option, value)):
                    return index
        raise JemtoError(f"{self.name} = {value!r} is not among its options, {list(self.options)}")


def _equal(a: Any, b: Any) -> bool:
    try:
        return bool(a == b)
    except ValueError:  # Arrays.
        return np.array_equal(a, b)


@dataclass(frozen=True, eq=False)
class Space:
    """Variables in a pytree, and the genes that they read. Spaces that differ only in their bounds are equal."""

    structure: Any
    leaves: tuple[Leaf, ...]
    genes: np.ndarray

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        leaves = tuple(
            (leaf.kind, leaf.shape, leaf.shared, tuple(map(_comparable, leaf.options))) for leaf in self.leaves
        )
        return self.structure, leaves, self.genes.tobytes()

    def __hash__(self) -> int:
        return hash(self._key[1:])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and self._key == other._key

    @property
    def dim(self) -> int:
        """Genes up to the last one that it reads."""
        return int(self.genes.max()) + 1

    @property
    def element_names(self) -> list[str]:
        """A name for each of `genes`."""
        return [name for leaf in self.leaves for name in leaf.element_names]

    @property
    def shared(self) -> dict[str, int]:
        """The genes of its shared variables, by their names."""
        flags = [leaf.shared for leaf in self.leaves for _ in range(leaf.size)]
        return dict(compress(zip(self.element_names, self.genes.tolist(), strict=True), flags)) if any(flags) else {}

    def on(self, genes: np.ndarray) -> Self:
        """The same variables on other genes."""
        return replace(self, genes=genes)

    def split(self, x: Any) -> Iterator[tuple[Leaf, Any]]:
        """Each variable, with its flat part of the (..., D) points x."""
        x = x if self._in_order else x[..., self.genes]
        end = 0
        for leaf in self.leaves:
            start, end = end, end + leaf.size
            yield leaf, x[..., start:end]

    @cached_property
    def _in_order(self) -> bool:
        return np.array_equal(self.genes, np.arange(len(self.genes)))

    def traced(self, x: Array) -> Any:
        """(..., D) points as a traced function gets them."""
        return self.structure.unflatten([leaf.traced(values) for leaf, values in self.split(x)])

    def plain(self, x: np.ndarray) -> Any:
        """(..., D) points as a host function and the user get them."""
        return self.structure.unflatten([leaf.plain(values) for leaf, values in self.split(x)])

    def fill(self, like: Any, x: np.ndarray) -> Any:
        """As `plain`, in the containers of the pytree `like`."""
        values = {leaf.name: leaf.plain(own) for leaf, own in self.split(x) if leaf.kind != "fixed"}
        structure: Any
        found, structure = jax.tree_util.tree_flatten_with_path(like, is_leaf=is_number_list)
        leaves = [values.pop(Leaf(tuple(map(plain_key, path)), "").name, leaf) for path, leaf in found]
        if values:
            raise JemtoError(f"like has no leaf for the variable {next(iter(values))}")
        return structure.unflatten(leaves)

    def flatten(self, point: Any) -> np.ndarray:
        """(dim,) values of a structured point, NaN in the genes that are not read."""
        x = np.full(self.dim, np.nan)
        x[self.genes] = np.concatenate([leaf.numbers(value) for leaf, value in self._values(point)])
        return x

    def flatten_by_task(self, point: Any, tasks: int, known: Known) -> np.ndarray:
        """(tasks, dim) as `flatten`, where each variable has one value for all tasks, or one for each."""
        columns = [leaf.numbers_by_task(own, tasks, known) for leaf, own in self._values(point)]
        place = np.full(self.dim, len(self.genes))
        place[self.genes] = np.arange(len(self.genes))
        return joined([*columns, np.full((tasks, 1), np.nan)], 1)[:, place]

    def _values(self, point: Any) -> list[tuple[Leaf, Any]]:
        """Each variable that is searched, with its part of a point. A table or a Series stands for a dict."""
        point = tables.as_pandas(point)
        point = dict(point.items()) if tables.is_named(point) and self.structure.num_nodes > 1 else point
        try:
            values = self.structure.flatten_up_to(point)
        except (ValueError, TypeError):
            names = [leaf.name for leaf in self.leaves if leaf.size]
            listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
            raise JemtoError(f"it must have the structure of the space, which holds {listed}") from None
        return [(leaf, value) for leaf, value in zip(self.leaves, values, strict=True) if leaf.size]


def _comparable(option: Any) -> Any:
    try:
        hash(option)
    except TypeError:
        return id(option)
    return type(option), option


def read(label: str, tree: Any, tasks: int | None = None, known: Known = UNKNOWN) -> tuple[Space, axes.Axes]:
    """A user's `space`, and the axes of its variables: (D,), or (tasks, D) for a family."""
    structure: Any
    outer, structure = jax.tree.flatten(tree)
    # Unflattening with placeholders runs no check of a network's own.
    opened = [leaf.structure.unflatten(leaf.leaves) if isinstance(leaf, Around) else leaf for leaf in outer]
    found, structure = jax.tree_util.tree_flatten_with_path(structure.unflatten(opened))
    leaves = tuple(_leaf(label, tuple(map(plain_key, path)), variable) for path, variable in found)
    size = sum(leaf.size for leaf in leaves)
    if not size:
        raise JemtoError(f"{label}: the space holds no variables")
    searched = [(leaf, variable) for leaf, (_, variable) in zip(leaves, found, strict=True) if leaf.kind != "fixed"]
    parts, keys = [], 0
    for leaf, variable in searched:
        if leaf.kind == "order" and (keys + 1) * leaf.size > _FINEST_KEYS:
            raise JemtoError(
                f"{label}: {leaf.name}, of {leaf.size:,} items, is too long beside {keys:,} in other orders"
            )
        parts.append(_axes_by_task(f"{label}: {leaf.name}", variable, keys, tasks, known))
        keys += leaf.size * (leaf.kind == "order")
    fields = (joined(own, 1) for own in zip(*parts, strict=True))
    return Space(structure, leaves, np.arange(size)), axes.Axes(*(own[0] if tasks is None else own for own in fields))


def _axes_by_task(label: str, variable: Any, keys_before: int, tasks: int | None, known: Known) -> axes.Axes:
    own, rows = axes.of_variable(variable, keys_before), rows_for(label, variable, tasks, known)
    shape = (tasks or 1, own.lower.shape[1])
    return axes.Axes(*(module_for(values).broadcast_to(values[rows], shape) for values in own))


def plain_key(key: Any) -> Any:
    """The dict key, index or attribute name in one step of a JAX path."""
    return next((getattr(key, field) for field in ("key", "idx", "name") if hasattr(key, field)), str(key))


def _leaf(label: str, path: tuple[Any, ...], variable: Any) -> Leaf:
    match variable:
        case Real():
            return Leaf(path, "real", variable.shape, shared=getattr(variable, "_shared", False))
        case Unbounded():
            return Leaf(path, "real", variable.guess.shape)
        case Integer():
            return Leaf(path, "integer", variable.shape)
        case Choice():
            return Leaf(path, "choice", (), variable.options)
        case Permutation():
            return Leaf(path, "order", (variable.n,))
        case Fixed():
            return Leaf(path, "fixed", (), (variable.value,))
    raise JemtoError(
        f"{label}: space{''.join(f'[{key!r}]' for key in path)} is a {type(variable).__name__}; "
        "write each variable as jemto.Real, jemto.Integer, jemto.Choice, jemto.Permutation or jemto.around"
    )

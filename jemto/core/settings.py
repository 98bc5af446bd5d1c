"""Settings as frozen dataclasses that check themselves and pass through jit."""

import copy
import dataclasses
import math
from functools import partial
from typing import Any, Self, dataclass_transform

import jax

from jemto import errors


def setting(
    default: Any, low: float = 0, high: float = math.inf, *, choices: tuple[str, ...] = (), static: bool = False
) -> Any:
    """A field whose value must lie in [low, high], or be one of `choices`. A `static` float sets array shapes.

    Examples:
        >>> class Mine(jemto.Algorithm):
        ...     rate: float = jemto.algorithms.setting(0.2, 0, 1)
        >>> Mine(rate=0.5).rate
        0.5
    """
    return dataclasses.field(default=default, metadata={"low": low, "high": high, "choices": choices, "static": static})


def _kind(field: dataclasses.Field) -> str:
    return getattr(field.type, "__name__", str(field.type))


def _is_traced(field: dataclasses.Field) -> bool:
    return field.name == "solver" or (_kind(field) == "float" and not field.metadata.get("static"))


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Settings:
    """Subclasses become frozen, keyword-only dataclasses and pytrees.

    Fields annotated `float` are leaves: changing one does not recompile, and a sweep is a vmap.
    The other fields shape the compiled program, apart from `solver`, which nests.
    """

    _derived = None  # Anything hashable that a method works out from a problem, and that shapes the program too.

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        traced = [field.name for field in fields if _is_traced(field)]
        static = [field.name for field in fields if field.name not in traced] + ["_derived"]

        def flatten(self: Settings) -> tuple[list[Any], tuple[Any, ...]]:
            return [getattr(self, name) for name in traced], tuple(getattr(self, name) for name in static)

        def unflatten(fixed: tuple[Any, ...], leaves: Any) -> Settings:
            self = object.__new__(cls)
            vars(self).update(zip(static + traced, (*fixed, *leaves), strict=True))
            return self

        jax.tree_util.register_pytree_node(cls, flatten, unflatten)

    def __post_init__(self) -> None:
        for field in self._fields():
            value, kind = getattr(self, field.name), _kind(field)
            low, high = field.metadata.get("low", -math.inf), field.metadata.get("high", math.inf)
            check: Any = None
            if field.metadata.get("choices"):
                check = partial(errors.lookup, known=field.metadata["choices"])
            elif kind == "bool":
                check = errors.flag
            elif kind == "int":
                check = partial(
                    errors.whole, low=int(max(low, -errors.MAX_COUNT)), high=int(min(high, errors.MAX_COUNT))
                )
            elif kind == "float" and not isinstance(value, jax.core.Tracer):
                check = partial(errors.real, low=low, high=high)
            if check is not None:
                object.__setattr__(self, field.name, check(field.name, value))

    def _deriving(self, derived: Any) -> Self:
        other = copy.copy(self)
        vars(other)["_derived"] = derived
        return other

    def _fields(self) -> tuple[dataclasses.Field, ...]:
        return dataclasses.fields(self)  # type: ignore[arg-type]

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting by name, a wrapped solver's included."""
        own = {field.name: getattr(self, field.name) for field in self._fields()}
        return (own.pop("solver").settings if "solver" in own else {}) | own

    def replace(self, **changes: Any) -> Self:
        """A copy with other settings. Those of a wrapped solver are passed on to it."""
        own = {field.name for field in self._fields()}
        known = [*self.settings, *({"solver"} & own)]
        changes = {errors.lookup("setting", name, known): value for name, value in changes.items()}
        passed_on = {name: changes.pop(name) for name in list(changes) if name not in own}
        if passed_on:
            changes["solver"] = changes.get("solver", vars(self)["solver"]).replace(**passed_on)
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

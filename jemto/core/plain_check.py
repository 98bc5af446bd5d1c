"""Holding what jemto computes against the plain call, which is the truth.

Tracing can change what a function means without any error. So a few tasks of each traced function are called as
their user would call them, and a difference beyond rounding is refused.
"""

import copy
import re
import time
import warnings
from collections import OrderedDict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jemto.backend import jaxprs
from jemto.backend.rewriting import at_each, quiet_callbacks
from jemto.data.params import leaves
from jemto.data.series import Observed
from jemto.errors import JemtoError
from jemto.evaluation import conversions, plain_call, tracing
from jemto.evaluation.groups import Group, cast, with_gaps
from jemto.evaluation.plain_call import Form
from jemto.problem import Problem
from jemto.space import axes
from jemto.space.structure import Leaf

_FEWEST_POINTS, _MOST_POINTS = 2, 6
_SECONDS = 0.1  # Beyond the fewest, points are tried while their calls have taken less than this.
_MOST_OPTIONS = 12  # Of each choice.
_NUDGES = (0, 0, 4, -4, 64, -64, 512, -512)  # Units in the last place. They show how far rounding moves a value.
_ROUNDINGS, _NUDGE_MARGIN = 1e3, 8
_LEAST_TOLERANCE = 1e-9
_SINGLE_TOLERANCE = 1e-2  # In a float32 run, the plain call computes partly in float64. It may differ by this.
_REMEMBERED = 256
_CHOICE_ADVICE = (
    "A traced function gets the index of a Choice, not its option, unless all options are numbers. "
    "Compare it with an index or index an array by it, or pass host=True"
)
_WAY_OUT = "If the difference is meant, verify=False skips this check"


_passed: OrderedDict[Any, None] = OrderedDict()


class PlainCheck:
    """For one run. Use it in the run's 64-bit mode.

    Args:
        problem, frozen: as the user gave it, and as it is compiled.
    """

    def __init__(self, problem: Problem, frozen: Problem, dtype: np.dtype) -> None:
        self._subjects = [
            _Subject(problem, part.group, part.members, part.params, own.group.program, captured[0], dtype)
            for part, own, captured in zip(problem.parts, frozen.parts, frozen._captured, strict=True)
            if own.group.program is not None
        ]
        self._new: list[_Subject] = []

    def before(self) -> None:
        """Raise if a function that has not passed before differs from its plain call."""
        for subject in self._subjects:
            if subject.key not in _passed:
                subject.examine()
                _passed[subject.key] = None
                self._new.append(subject)
                if len(_passed) > _REMEMBERED:
                    _passed.popitem(last=False)

    def after(self, best_x: np.ndarray) -> Iterator[str]:
        """Where the functions that have just been examined differ at the tasks' (K, D) best points."""
        for subject in self._new:
            yield from subject.at_best(best_x)


class _Probe(NamedTuple):
    """A task's place in its group, and a flat point."""

    place: int
    x: np.ndarray


class _Expected(NamedTuple):
    """By role, what jemto computes at a point, and how far rounding can move that."""

    values: dict[str, np.ndarray]
    spread: dict[str, np.ndarray]


@dataclass(eq=False)
class _Subject:
    """One group of traced tasks."""

    problem: Problem
    group: Group
    members: np.ndarray
    params: Any
    program: Any
    captured: Any
    dtype: np.dtype

    def __post_init__(self) -> None:
        assert self.group.functions is not None
        codes = tuple(getattr(own, "__code__", type(own)) for own in self.group.functions.by_role.values())
        kinds = tuple(type(leaf) for own in self.group.originals.values() for leaf in leaves(own))
        self.key = self.program, codes, self.group.space, kinds
        self._sizes: dict[str, float] = {}
        self._seconds: list[float] = []

    def examine(self) -> None:
        """Raise at the first difference."""
        probes = self._probes()
        expected = list(map(self._traced, probes))
        for role in next((own.values for own in expected if own), ()):
            sizes = [np.abs(own.values[role]) for own in expected if own]
            self._sizes[role] = float(np.median([own[np.isfinite(own)].max(initial=0) for own in sizes]))
        self._check_repeats(probes[0])
        for turn, (probe, own) in enumerate(zip(probes, expected, strict=True)):
            if turn < _FEWEST_POINTS or sum(self._seconds[1:]) < _SECONDS:
                self._refuse(self._difference(probe, own))
        for leaf in self.group.space.leaves if self.group.space else ():
            if leaf.by_index:
                self._check_choice(leaf, probes[0])

    def at_best(self, best_x: np.ndarray) -> Iterator[str]:
        """The first difference at a few tasks' best points."""
        for place in plain_call.sampled(len(self.members))[: None if sum(self._seconds[1:]) < _SECONDS else 1]:
            x = best_x[self.members[place], : self.group.dim]
            if np.isfinite(x).any():
                probe = _Probe(place, np.nan_to_num(x).astype(self.dtype))
                if difference := self._difference(probe, self._traced(probe)):
                    yield f"best_f may be wrong: {difference}"
                    return

    def _refuse(self, difference: str | None) -> None:
        if difference:
            raise JemtoError(f"{difference}. {_WAY_OUT}")

    def _probes(self) -> list[_Probe]:
        places = np.resize(plain_call.sampled(len(self.members)), _MOST_POINTS)
        few = self.problem._take(self.members[np.unique(places)])
        lots = np.random.default_rng(0).random((_MOST_POINTS, few.dim))
        lots[1::2] = 1 - lots[::2]  # So that the fewest points lie on both sides of each variable's middle.
        u = axes.probe_points(few.axes, few.kinds, lots)
        x = axes.decode(u, axes.Axes(*(own[:, None] for own in few.axes[:5])), few.kinds, np)[..., : self.group.dim]
        return [_Probe(int(place), x[turn % len(x), turn].astype(self.dtype)) for turn, place in enumerate(places)]

    def _arrays(self, place: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[place], self.params)

    def _key(self) -> Any:
        return jax.random.key(0, impl="threefry2x32") if self.group.noisy else None

    def _traced(self, probe: _Probe) -> _Expected | None:
        """None if the function raises there, or is random by way of a callback."""
        real = ~axes.is_discrete(self.problem._take(self.members[[probe.place]]).axes.kind[0, : self.group.dim])
        steps = np.outer(_NUDGES, np.random.default_rng(0).choice([-1, 1], len(real)) * real)
        x = (probe.x * (1 + self._eps * steps)).astype(self.dtype)
        try:
            with quiet_callbacks():
                found = jax.device_get(
                    _evaluate(self.program, self.captured, x, self._arrays(probe.place), self._key())
                )
        except Exception:
            if self.program.calls_back:
                return None
            raise
        rows = {role: np.asarray(own, float).reshape(len(x), -1) for role, own in found.items()}
        if self.program.calls_back and any(not np.array_equal(own[0], own[1], equal_nan=True) for own in rows.values()):
            return None
        with np.errstate(all="ignore"):
            gaps = {
                role: np.where(np.isfinite(own[0]) | np.isfinite(own), np.abs(own - own[0]), 0)
                for role, own in rows.items()
            }
        spread = {role: np.nan_to_num(own, nan=np.inf, posinf=np.inf).max(0) for role, own in gaps.items()}
        return _Expected({role: own[0] for role, own in rows.items()}, spread)

    @cached_property
    def _eps(self) -> float:
        """The precision of the coarsest numbers that either call works with."""
        given = [leaf for own in (self.params, *self.group.originals.values()) for leaf in leaves(own)]
        coarse = any(re.search("float(16|32)|complex64", str(getattr(leaf, "dtype", ""))) for leaf in given)
        return max(jaxprs.rounding(self.program.jaxpr), float(np.finfo(np.float32 if coarse else self.dtype).eps))

    def _plain(self, probe: _Probe, form: Form, own_data: bool, as_options: tuple[Leaf, ...] = ()) -> Any:
        """The values by role, or None if the call raises, as one that is written for JAX's arrays may."""
        if own_data and probe.place in self.group.originals:
            params = copy.deepcopy(self.group.originals[probe.place])
        else:
            params = jax.tree.map(np.copy, with_gaps(self._arrays(probe.place), np))
            params = jax.tree.map(jax.device_put, params) if form is Form.JAX else params
        began = time.perf_counter()
        try:
            with warnings.catch_warnings(action="ignore"), quiet_callbacks(), conversions.anew():
                values = plain_call.call(self.group, probe.x, params, self._key(), form, as_options)
                return values | {"objective": self._observed(values["objective"], probe.place)}
        except Exception:
            return None
        finally:
            self._seconds.append(time.perf_counter() - began)

    def _observed(self, residuals: np.ndarray, place: int) -> np.ndarray:
        """With 0 where a task has no observation. A group's own table gives no residuals for its padding."""
        if not isinstance(self.params, Observed):
            return residuals
        mask = np.tile(self.params.mask[place].ravel(), 1 + self.group.complex)
        if len(residuals) not in (len(mask), mask.sum()):
            return residuals
        found = np.zeros(len(mask))
        found[mask] = residuals[mask] if len(residuals) == len(mask) else residuals
        return found

    def _first_plain(self, probe: _Probe, as_options: tuple[Leaf, ...] = ()) -> tuple[Any, Form, bool]:
        """The values of the plainest call that works, its form, and whether it has had the user's own data."""
        own_first = [True, False] if probe.place in self.group.originals else [False]
        for own_data in own_first:
            for form in (Form.SOLUTION, Form.JAX):
                if (values := self._plain(probe, form, own_data, as_options)) is not None:
                    return values, form, own_data
        return None, Form.JAX, False

    def _gap(self, plain: Any, expected: _Expected, tolerance: float = _LEAST_TOLERANCE) -> str | None:
        """The first value that differs beyond rounding, in words."""
        for role, ours in expected.values.items() if plain is not None else ():
            theirs = plain[role]
            if theirs.shape != ours.shape:
                if not np.isfinite(ours).all():  # Python's power of a negative number is complex.
                    continue
                return (
                    f"the {role} returns {theirs.size} value(s) when it is called plainly, and {ours.size} when traced"
                )
            size = max(np.abs(ours[np.isfinite(ours)]).max(initial=0), self._sizes.get(role, 0))
            allowed = max(_ROUNDINGS * self._eps, tolerance) * size + _NUDGE_MARGIN * expected.spread[role]
            with np.errstate(all="ignore"):
                agree = (
                    (np.abs(theirs - ours) <= allowed) | np.isinf(allowed) | ~(np.isfinite(theirs) | np.isfinite(ours))
                )
            if isinstance(self.params, Observed):  # NumPy masks what it cannot compute.
                agree |= ~np.isfinite(ours) & (theirs == 0)
            for at in np.flatnonzero(~agree)[:1]:
                which = f"the {role}" if ours.size == 1 else f"entry {at} of the {role}"
                return f"{which} is {theirs[at]:.9g} when it is called plainly, and {ours[at]:.9g} when JAX traces it"
        return None

    def _difference(self, probe: _Probe, expected: _Expected | None) -> str | None:
        """How the plain call differs at one point, with the likely cause and the way out."""
        if expected is None:
            return None
        plain, form, own_data = self._first_plain(probe)
        if (gap := self._gap(plain, expected)) is None:
            return None

        def agrees(form: Form, own_data: bool) -> bool:
            values = self._plain(probe, form, own_data)
            return values is not None and self._gap(values, expected) is None

        with tracing.afresh():  # The user's own jit may hold data that have changed since.
            if agrees(form, own_data) or (form is Form.SOLUTION and agrees(Form.NUMPY, own_data)):
                return None
        where = f"{self._label(probe)}: {gap}"
        if own_data and (agrees(Form.NUMPY, False) or (self.dtype == np.float64 and agrees(Form.JAX, False))):
            return f"{where}. {_about_data(self.group.originals[probe.place])}"
        if self.dtype == np.float32 and agrees(Form.JAX, False):
            if self._gap(plain, expected, _SINGLE_TOLERANCE):
                warnings.warn(f"{where}. float32 is too coarse for its data; centre them, or use float64", stacklevel=2)
            return None
        if self.group.space and any(leaf.by_index for leaf in self.group.space.leaves) and agrees(Form.JAX, own_data):
            return f"{where}. {_CHOICE_ADVICE}"
        return (
            f"{where}. The likely cause is a try/except that swallows JAX's error for float(x), math or an `if` on a "
            "value; or a test of type, a change in place, or a captured masked array or table. "
            "Write it with jax.numpy and jnp.where, or pass host=True"
        )

    def _label(self, probe: _Probe) -> str:
        task = int(self.members[probe.place])
        with np.printoptions(threshold=8, precision=6):
            return f"task {task} at x = {self.problem.solution(task, probe.x)}"[:300]

    def _check_repeats(self, probe: _Probe) -> None:
        first, form, own_data = self._first_plain(probe)
        second = None if first is None or self.program.calls_back else self._plain(probe, form, own_data)
        for role, b in (second or {}).items():
            a, rounding = first[role], _NUDGE_MARGIN * self._eps
            if a.shape != b.shape or not np.allclose(a, b, rtol=rounding, atol=0, equal_nan=True):
                self._refuse(
                    f"{self._label(probe)}: the {role} gives other values each time that it is called plainly. It "
                    "draws random noise from NumPy or Python, or keeps a state, and tracing freezes one draw into "
                    "the program. Pass noisy=True and draw from its key with jax.random, or pass host=True"
                )

    def _check_choice(self, leaf: Leaf, base: _Probe) -> None:
        """A traced function gets the index, so one that asks for the option itself goes wrong."""
        assert self.group.space is not None
        gene = next(int(genes[0]) for own, genes in self.group.space.split(np.arange(self.group.dim)) if own is leaf)
        seen, gaps = set(), []
        for index in range(min(len(leaf.options), _MOST_OPTIONS)):
            probe = base._replace(x=np.where(np.arange(self.group.dim) == gene, index, base.x).astype(self.dtype))
            if (expected := self._traced(probe)) is None:
                continue
            self._refuse(self._difference(probe, expected))
            if (with_option := self._first_plain(probe, (leaf,))[0]) is not None:
                seen.add(b"".join(own.tobytes() for own in with_option.values()))
                gap = self._gap(
                    with_option, expected, _SINGLE_TOLERANCE if self.dtype == np.float32 else _LEAST_TOLERANCE
                )
                gaps += [f"{self._label(probe)}: {gap}. {_CHOICE_ADVICE}"] * (gap is not None)
        # One that is written for the index cannot tell the options apart, unless they can pass for indices.
        if len(seen) > 1 and gaps:
            if any(isinstance(option, int | tuple) for option in leaf.options):
                warnings.warn(gaps[0], stacklevel=2)
            else:
                self._refuse(gaps[0])


def _about_data(params: Any) -> str:
    kinds = sorted({type(leaf).__name__ for leaf in leaves(params)} - {"ndarray", "float", "int", "float64"})
    if "MaskedArray" in kinds:
        return (
            "A traced function sees masked entries of params as NaN. Return the residuals with residuals=True, "
            "which leaves them out; or use jnp.nansum, or host=True"
        )
    return (
        f"A traced function sees a {' or '.join(kinds)} in params as plain arrays, whose methods and alignment "
        "differ. Work such values out beforehand, or pass host=True"
    )


@partial(jax.jit, static_argnums=0)
def _evaluate(program: tracing.Program, captured: Any, x: jax.Array, params: Any, key: Any) -> Any:
    """At each row of x, for one task."""
    return at_each(program, captured, (0, None, None))(x, cast(params, x.dtype), key)

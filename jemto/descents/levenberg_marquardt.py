"""Levenberg–Marquardt in a box, with Marquardt's (1963) scaling and Nielsen's (1999) rule for the damping.

It needs only J'J and J'r, so it serves exact and differenced Jacobians alike.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jemto.backend.control import settled
from jemto.descents.base import Found, Status, Terms, status
from jemto.descents.damped_step import HIDING, Model, diagonal, in_logarithms, planned

_MOST_DAMPING = 1e8
_FIRST_DAMPING = 3e-3
_MOST_EASING, _FIRST_RAISE = 0.1, 3.0  # Factors on the damping: after the best step, and the first failed one.
# The damping also falls with the cost, as residuals that vanish need none: by this times their ratio, down to so much.
_WITH_COST, _LEAST_WITH_COST = 2.0, 0.02
_SCALE_MEMORY = 0.5  # A variable's sensitivity may fall this fast, so that it does not run off where it has none.
_ROUNDINGS = 4  # Of the cost and of the variables, within which nothing is to be gained.
_EXACT = 30  # In one of many descents, residuals are zero within so many. Otherwise a search would go on in vain.
_NOISE_MARGIN = 100  # A gain that is promised within so many roundings of the residuals need not come true,
_MOST_NOISE = 0.01  # up to this share of the cost.


class State(NamedTuple):
    """For T descents, which are the last axis of all arrays.

    Attributes:
        promised: (T,) the fall in cost that the model has predicted for the trial.
        damping, raising: (T,) the damping, and the factor on it if the trial fails.
    """

    model: Model
    promised: Array
    damping: Array
    raising: Array


def _judged(state: State, here: Model, first: Array, first_damping: Array | float) -> tuple[State, Array]:
    """Go on from the model at the trial if that is better, and adjust the damping. Returns (T,) too where it is."""
    old, eps = state.model, jnp.finfo(here.cost.dtype).eps
    gain = old.cost - here.cost
    accepted = first | (gain > 0)
    here = here._replace(scale=jnp.maximum(here.scale, jnp.where(first, 0, _SCALE_MEMORY * old.scale)))
    model = settled(jax.tree.map(lambda new, old: jnp.where(accepted, new, old), here, old))
    easing = jnp.clip(1 - (2 * jnp.nan_to_num(gain / state.promised) - 1) ** 3, _MOST_EASING, 2)
    easing = jnp.minimum(easing, jnp.maximum(_WITH_COST * here.cost / old.cost, _LEAST_WITH_COST))
    damping = jnp.where(first, first_damping, state.damping * jnp.where(accepted, easing, state.raising))
    raising = jnp.where(accepted, _FIRST_RAISE, 2 * state.raising)
    return State(model, state.promised, settled(jnp.maximum(damping, eps)), raising), accepted


@dataclass(frozen=True)
class LevenbergMarquardt:
    """A `Descent` for sums of squares.

    Attributes:
        in_manner: whether it is given a `Manner`, and `Found.back`. Its state then has the descents on its last axis,
            where they fill a vector. Otherwise they come first, so that tasks can be sharded.
    """

    in_manner: bool = False

    def _turned(self, state: State) -> State:
        return state if self.in_manner else jax.tree.map(jnp.transpose, state)

    def blank(self, point: Array, constraints: int) -> State:
        genes, zero = jnp.zeros_like(point.T), jnp.zeros_like(point[:, 0])
        model = Model(genes, genes * genes[:, None], genes, genes, zero, *[genes] * (2 * self.in_manner))
        return self._turned(State(model, zero, zero, zero))

    def update(self, state: State, found: Found, first: Array, terms: Terms) -> tuple[State, Array, Array]:
        assert found.curvature is not None
        before, normal, manner = self._turned(state), found.curvature.T / 2, terms.manner
        here = Model(found.point.T, normal, found.gradient.T / 2, diagonal(normal), found.cost)
        zero, damping = None, _FIRST_DAMPING if manner is None else manner.damping
        if manner is not None and found.back is not None:
            zero = manner.zero.T
            here = in_logarithms(here, zero, before.model.point, found.back.T, first)
        state, accepted = _judged(before, here, first, damping)
        trial, promised, least_curvature = planned(
            state.model, state.damping, zero, terms.box.upper.T, terms.box.lower.T
        )
        undamped = accepted & (least_curvature >= HIDING * state.damping)
        ending = _status(state, found, terms, trial, promised, accepted, undamped)
        return self._turned(state._replace(promised=promised)), trial.T, ending


def _status(
    state: State, found: Found, terms: Terms, trial: Array, promised: Array, accepted: Array, undamped: Array
) -> Array:
    """(T,) of descents whose next `trial` has `promised` some gain. `state` has what the last one had promised."""
    model, eps, squares = state.model, jnp.finfo(promised.dtype).eps, diagonal(state.model.normal)
    grain = found.grain if terms.manner is None else jnp.where(jnp.isnan(terms.manner.zero), found.grain, eps)
    rounding = jnp.sqrt((squares * grain.T**2).sum(0))  # Of the residuals.
    exact = accepted & (jnp.sqrt(model.cost) <= (_ROUNDINGS if terms.manner is None else _EXACT) * rounding)
    lost = (state.damping > _MOST_DAMPING) | jnp.isnan(promised)
    if terms.manner is not None:
        little = jnp.abs(promised) <= jnp.maximum(terms.manner.gain, _ROUNDINGS * eps) * model.cost
        ending = status(lost | (little & (undamped | ~accepted)), ~jnp.isnan(promised))
        return jnp.where(exact, Status.EXACT.value, ending)
    short = (jnp.abs(trial - model.point) <= found.resolution(terms.tolerance).T).all(0)
    short |= ~accepted & (jnp.abs(state.promised) <= _ROUNDINGS * eps * model.cost)

    # Steps also grow short at a kink, and nothing is known of a variable that has no effect here.
    moving = ~terms.box.pins(model.point.T, model.gradient.T).T
    blind = (moving & (squares == 0)).any(0)
    promise = jnp.where(moving & (squares > 0), model.gradient**2 / squares, 0).max(0)
    noise = jnp.minimum(_NOISE_MARGIN * rounding * jnp.sqrt(model.cost), _MOST_NOISE * model.cost)
    doubt = jnp.maximum(eps**0.5, terms.tolerance) * model.cost + noise
    ending = status(lost | (short & (undamped | ~accepted)), ~blind & ((short & undamped) | (promise <= doubt)))
    return jnp.where(exact, Status.EXACT.value, ending)

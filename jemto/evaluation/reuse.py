"""Keeping a CPU from computing a function's costly values again and again.

XLA repeats an operation inside every loop that reads its result. A Jacobian reads each sine and exponential of
a model many times over, and can so take ten times as long as it need.
"""

from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax.extend import core

from jemto.backend import jaxprs
from jemto.backend.control import for_cpu
from jemto.backend.rewriting import transformed

_WORTH_KEEPING = 8  # In additions.
_COSTLY = {"sin", "cos", "tan", "exp", "expm1", "log", "log1p", "pow", "tanh", "logistic", "erf", "atan", "atan2"}
_FREE = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "convert_element_type", "iota"}


def reusing(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which on a CPU stores each value that is costly and is read more than once."""
    return partial(transformed, _with_barriers, function) if for_cpu() else function


def _cost(eqn: Any) -> int:
    name = eqn.primitive.name
    inner = sum(_cost(own) for jaxpr in jaxprs.inner_jaxprs(eqn) for own in jaxprs.opened(jaxpr)[0].eqns)
    return inner or (_WORTH_KEEPING if name in _COSTLY else int(name not in _FREE))


def _with_barriers(jaxpr: Any) -> Any:
    reads: Counter[int] = Counter()
    for eqn in jaxpr.eqns:
        made = max((getattr(var.aval, "size", 0) for var in eqn.outvars), default=0)
        for atom in eqn.invars:
            reads[id(atom)] += 1 + (made > getattr(atom.aval, "size", 0))  # What is broadcast is read many times.
    eqns, pending = [], dict[int, int]()
    for eqn in jaxpr.eqns:
        cost = _cost(eqn) + sum(pending.get(id(atom), 0) for atom in eqn.invars)
        if cost >= _WORTH_KEEPING and len(eqn.outvars) == 1 and reads[id(eqn.outvars[0])] > 1 and not eqn.effects:
            value = core.Var(eqn.outvars[0].aval)
            (barrier,) = jax.make_jaxpr(jax.lax.optimization_barrier)(0.0).eqns
            eqns += [eqn.replace(outvars=[value]), barrier.replace(invars=[value], outvars=eqn.outvars)]
        else:
            pending |= dict.fromkeys(map(id, eqn.outvars), cost)
            eqns.append(eqn)
    return jaxpr.replace(eqns=eqns)

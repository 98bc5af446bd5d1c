"""Giving a program's loops and branches numbers, which XLA keeps, and counting on a CPU how often each is run."""

from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

from jemto.backend import jaxprs

MOST = 256  # Bodies and branches in a program.
_CHOICES = ("while", "cond")


def _has_choice(eqn: Any) -> bool:
    inner = (own for body in jaxprs.inner_jaxprs(eqn) for own in jaxprs.equations(body))
    return any(own.primitive.name in _CHOICES for own in (eqn, *inner))


def _source(eqn: Any) -> str:
    """The name of the function that has asked for it, outside JAX and jemto's `backend`."""
    frames = ((frame.function_name, Path(frame.file_name).parts) for frame in eqn.source_info.traceback.frames)
    return next(name for name, parts in frames if not {"_src", "backend"} & set(parts[-4:]))


def _evaluated(jaxpr: Any, eqn: Any, given: list[Any]) -> list[Any]:
    inputs = [core.Var(atom.aval) for atom in eqn.invars]
    alone = jaxpr.replace(constvars=[], invars=inputs, outvars=eqn.outvars, eqns=[eqn.replace(invars=inputs)])
    return jax.core.eval_jaxpr(alone, [], *given)


class Numbered:
    """Runs a jaxpr with each loop or branch in a scope "choiceN". A loop's body has the number N, and branch i N + i.

    Attributes:
        sources: by number, the function that it belongs to.
    """

    def __init__(self) -> None:
        self.sources: list[str] = []
        self._numbers: dict[tuple[int, ...], int] = {}

    def __call__(self, closed: Any, counts: Any, arguments: Any, path: tuple[int, ...] = ()) -> tuple[Any, list[Any]]:
        """The (MOST,) `counts`, raised for each body that has run, unless they are None; and the jaxpr's results."""
        jaxpr, constants = jaxprs.opened(closed)
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(atom: Any) -> Any:
            return atom.val if isinstance(atom, core.Literal) else known[atom]

        for place, eqn in enumerate(jaxpr.eqns):
            given = list(map(read, eqn.invars))
            if _has_choice(eqn):
                rule = {"while": self._while, "cond": self._cond, "scan": self._scan}.get(
                    eqn.primitive.name, self._call
                )
                counts, found = rule(eqn, counts, given, (*path, place))
            else:
                found = _evaluated(jaxpr, eqn, given)
            known.update(zip(eqn.outvars, found, strict=True))
        return counts, list(map(read, jaxpr.outvars))

    def _number(self, eqn: Any, path: tuple[int, ...], bodies: int) -> int:
        if path not in self._numbers:
            self._numbers[path] = len(self.sources)
            self.sources += [_source(eqn)] * bodies
            assert len(self.sources) <= MOST
        return self._numbers[path]

    def _counted(self, number: int, body: Any, path: tuple[int, ...], counts: Any, arguments: Any) -> Any:
        return self(body, None if counts is None else counts.at[number].add(1), arguments, (*path, -number))

    def _call(self, eqn: Any, counts: Any, given: list[Any], path: tuple[int, ...]) -> Any:
        return self(next(jaxprs.inner_jaxprs(eqn)), counts, given, path)

    def _while(self, eqn: Any, counts: Any, given: list[Any], path: tuple[int, ...]) -> Any:
        test, body, tested, read = map(eqn.params.get, ("cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"))
        number = self._number(eqn, path, 1)

        def going(carry: Any) -> Any:
            return core.jaxpr_as_fun(test)(*given[:tested], *carry[1])[0]

        def turn(carry: Any) -> Any:
            counts, new = self._counted(number, body, path, carry[0], given[tested : tested + read] + carry[1])
            if not test.out_avals[0].shape:
                return counts, new
            # Under vmap a loop goes on while any run does, and the others keep their values.
            which = going(carry)
            spread = (lax.broadcast_in_dim(which, own.shape, range(which.ndim)) for own in new)
            return counts, list(map(lax.select, spread, new, carry[1]))

        with jax.named_scope(f"choice{number}"):
            return lax.while_loop(lambda carry: jnp.any(going(carry)), turn, (counts, given[tested + read :]))

    def _cond(self, eqn: Any, counts: Any, given: list[Any], path: tuple[int, ...]) -> Any:
        bodies, platforms = eqn.params["branches"], eqn.params.get("branches_platforms")
        assert platforms is None, "the program is traced in a known form"
        first = self._number(eqn, path, len(bodies))
        branches = [partial(self._counted, first + place, body, path) for place, body in enumerate(bodies)]
        with jax.named_scope(f"choice{first}"):
            return lax.switch(given[0], branches, counts, given[1:])

    def _scan(self, eqn: Any, counts: Any, given: list[Any], path: tuple[int, ...]) -> Any:
        read, kept = eqn.params["num_consts"], eqn.params["num_carry"]

        def turn(carry: Any, rows: list[Any]) -> Any:
            counts, found = self(eqn.params["jaxpr"], carry[0], given[:read] + carry[1] + rows, path)
            return (counts, found[:kept]), found[kept:]

        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        (counts, last), rows = lax.scan(turn, (counts, given[read : read + kept]), given[read + kept :], **options)
        return counts, last + rows

"""Classical solvers on one problem. Each is restarted until its evaluations, charged as jemto's are, are spent."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax
import numpy as np
from scipy import optimize

from benchmarks.workloads import smooth
from benchmarks.workloads.outside import TOLERANCE, Entry

GRADIENT_CHARGE = 3
VIOLATION = 2e-6  # The most that a peer's point may have. jemto's have none beyond the equalities' tolerance.


class Over(Exception):
    """The budget is spent, or the goal reached."""


class Counted:
    """A problem's functions, compiled, with a record of the best value by the evaluations spent."""

    def __init__(self, entry: Entry, budget: int, goal: float, traced: bool) -> None:
        self.entry = entry
        roles = [name for name in ("objective", "inequalities", "equalities") if getattr(entry, name)]

        def together(x: Any) -> dict[str, Any]:
            return {name: getattr(entry, name)(x) for name in roles}

        self._values, self._slopes = jax.jit(together) if traced else together, jax.jit(jax.jacfwd(together))
        self.budget, self.goal, self.best = budget, goal, list[float]()
        self.lower, self.upper = self.entry.lower, self.entry.upper
        self._last: dict[str, tuple[bytes, Any]] = {}

    def _charge(self, count: int, value: float) -> None:
        self.best += [float(np.fmin(self.best[-1] if self.best else np.inf, value))] * count
        if len(self.best) >= self.budget or self.best[-1] <= self.goal:
            raise Over

    def values(self, x: Any) -> dict[str, np.ndarray]:
        """Asking again at the same point is free."""
        x = np.clip(x, self.lower, self.upper)
        if self._last.get("values", (None,))[0] != x.tobytes():
            found = {name: np.asarray(own) for name, own in self._values(x).items()}
            found["violation"] = np.maximum(found.get("inequalities", 0), 0).sum() + np.sum(
                np.maximum(np.abs(found.get("equalities", 0)) - TOLERANCE, 0)
            )
            self._last["values"] = x.tobytes(), found
            self._charge(1, found["objective"] if found["violation"] < VIOLATION else np.inf)
        return self._last["values"][1]

    def slopes(self, x: np.ndarray) -> dict[str, np.ndarray]:
        x = np.clip(x, self.lower, self.upper)
        if self._last.get("slopes", (None,))[0] != x.tobytes():
            self._last["slopes"] = x.tobytes(), jax.tree.map(np.array, self._slopes(x))
            self._charge(GRADIENT_CHARGE + min(self.entry.dim, sum(self.entry.counts)), np.inf)
        return self._last["slopes"][1]

    def cost(self, x: Any) -> float:
        return float(np.nan_to_num(self.values(x)["objective"], nan=1e100, posinf=1e100))

    def region(self) -> tuple[np.ndarray, np.ndarray]:
        """Where to look: the box, or without a bound a few times the start's size around it."""
        start = self.entry.start
        size = 4 * np.maximum(np.abs(start), 1)
        endless = np.isinf(self.upper - self.lower)
        lower, upper = np.maximum(self.lower, start - size), np.minimum(self.upper, start + size)
        return np.where(endless, lower, self.lower), np.where(endless, upper, self.upper)

    def constraints(self, with_slopes: bool) -> list[dict[str, Any]]:
        """As SciPy takes them."""
        found = []
        for name, kind, sign in (("inequalities", "ineq", -1), ("equalities", "eq", 1)):
            if getattr(self.entry, name):
                own = {"type": kind, "fun": lambda x, name=name, sign=sign: sign * self.values(x)[name]}
                found.append(
                    own | {"jac": lambda x, name=name, sign=sign: sign * self.slopes(x)[name]} if with_slopes else own
                )
        return found


def _with_gradient(method: str, **options: Any) -> Callable[..., None]:
    def solve(own: Counted, start: np.ndarray) -> None:
        optimize.minimize(
            own.cost,
            start,
            jac=lambda x: own.slopes(x)["objective"],
            method=method,
            bounds=optimize.Bounds(own.lower, own.upper),
            constraints=own.constraints(True),
            options=options | {"maxiter": 1000},
        )

    return solve


def _cobyqa(own: Counted, start: np.ndarray) -> None:
    boxed = bool(np.isfinite(own.upper - own.lower).all())
    options = {"scale": boxed, "initial_tr_radius": 0.4 if boxed else 1.0, "final_tr_radius": 1e-9, "maxfev": 10**6}
    bounds = optimize.Bounds(own.lower, own.upper)
    optimize.minimize(
        own.cost, start, method="COBYQA", bounds=bounds, constraints=own.constraints(False), options=options
    )


SOLVERS = {"SLSQP": _with_gradient("SLSQP", ftol=1e-12), "COBYQA": _cobyqa}


def best_values(entry: Entry, solver: str, budget: int, goal: float, seed: int, traced: bool = True) -> np.ndarray:
    """(budget,) the best value after each evaluation, from the problem's start and then from random ones."""
    own = Counted(entry, budget, goal, traced)
    rng, start = np.random.default_rng(seed), np.clip(own.entry.start, own.lower, own.upper)
    with suppress(Over), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for _ in range(budget):
            with suppress(ValueError, np.linalg.LinAlgError):  # Not finite there.
                SOLVERS[solver](own, start)
            start = rng.uniform(*own.region())
    best = own.best[:budget] or [np.inf]
    return np.pad(best, (0, budget - len(best)), mode="edge")


def least_risks(returns: np.ndarray) -> np.ndarray:
    """On the mean-variance frontier, by SLSQP at the precision that brings it within 1e-4."""
    rows, even = np.stack([np.ones(smooth.ASSETS), smooth.RETURNS]), np.full(smooth.ASSETS, 1 / smooth.ASSETS)

    def solved(wanted: float) -> float:
        return optimize.minimize(
            lambda weights: (smooth.risk(weights, wanted), 2 * smooth.COVARIANCE @ weights),
            even,
            jac=True,
            method="SLSQP",
            tol=1e-9,
            bounds=optimize.Bounds(0, 1),
            constraints=optimize.LinearConstraint(rows, [1, wanted], [1, wanted]),
        ).fun

    return np.array(list(map(solved, returns)))

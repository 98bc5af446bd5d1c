"""Tune a plain Python simulator for three cases, on several workers, with named variables and calls that fail."""

import tempfile
import warnings
from typing import Any

import jemto


def settling(x: dict[str, Any], case: dict[str, Any]) -> float:
    """The summed error of a heater under a controller that acts every few seconds."""
    heat, summed, power, error = 0.0, 0.0, 0.0, 0.0
    for second in range(300):
        if second % x["period"] == 0:
            summed += (1 - heat) * x["period"] * (x["controller"] == "PI")
            power = x["gain"] * (1 - heat + summed / case["lag"])
        heat += (power - heat) / case["lag"]
        if abs(heat) > 1e3:
            raise OverflowError(f"the {case['name']} has run away")
        error += abs(1 - heat)
    return error + 20 / x["period"]  # Acting often wears the relay.


space = {
    "gain": jemto.Real(0.01, 100, log=True),
    "period": jemto.Integer(1, 20),
    "controller": jemto.Choice(["P", "PI"]),
}
cases = [{"name": "kettle", "lag": 20}, {"name": "oven", "lag": 40}, {"name": "kiln", "lag": 80}]
problem = jemto.Problem.family(settling, cases, space=space, host=True, names=[case["name"] for case in cases])

with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
    result = jemto.minimize(problem, budget=80, workers=2, on_error="skip", checkpoint=folder, time_limit=600)

print(result.solution(0), f"after {result.failures.sum()} failed calls")
assert result.best_f.max() < 15

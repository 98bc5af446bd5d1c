"""Fit a damped oscillation to each of 200 sensors in a long table with outliers, and draw the fits with error bars."""

from typing import Any

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jemto


def curve(x: Any, time: Any, xp: Any = jnp) -> Any:
    return x["amplitude"] * xp.exp(-x["damping"] * time) * xp.cos(x["frequency"] * time)


rng = np.random.default_rng(0)
truth = pd.DataFrame(rng.uniform([1, 0.1, 4], [2, 0.5, 8], (200, 3)), columns=["amplitude", "damping", "frequency"])
table = pd.DataFrame({"sensor": rng.integers(200, size=10_000), "time": rng.uniform(0, 5, 10_000)})
table["signal"] = curve(truth.loc[table["sensor"]].reset_index(), table["time"], np) + rng.normal(0, 0.05, len(table))
table.loc[rng.random(len(table)) < 0.03, "signal"] += 2

space = {"amplitude": jemto.Real(0, 5), "damping": jemto.Real(1e-3, 10, log=True), "frequency": jemto.Real(0, 20)}
problem = jemto.Problem.family(
    lambda x, rows: curve(x, rows["time"]) - rows["signal"],
    table.groupby("sensor"),
    space=space,
    residuals=True,
    loss="soft_l1",
    loss_scale=0.1,
)
result = jemto.minimize(problem)
errors = jemto.uncertainty(problem, result)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
times = np.linspace(0, 5, 300)
for sensor in range(3):
    rows = table[table["sensor"] == sensor]
    (line,) = left.plot(times, curve(result.solution(sensor), times, np))
    left.plot(rows["time"], rows["signal"], ".", color=line.get_color())
left.set(xlabel="time", ylabel="signal")
missed, stderr = result.best_x[:, 2] - truth["frequency"], errors.stderr[:, 2]
right.errorbar(truth["frequency"], missed, stderr, fmt=".", linewidth=0.6)
right.set(xlabel="true frequency", ylabel="fitted less true")
figure.savefig("fit_curves.png")

covered = np.mean(np.abs(missed) < 2 * stderr)
print(f"{result.converged.sum()} fits have converged; {covered:.0%} are within two standard errors of the truth")
assert result.converged.all() and covered > 0.9

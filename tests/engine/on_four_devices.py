"""Run by test_devices.py in a process that has four virtual devices."""

import os
import signal
import sys

import numpy as np
import pytest
from helpers import assert_same_runs, bowls

import jemto
from jemto.suites.kinds import valleys

# Seven tasks and five seeds: neither divides among four devices.
problem = jemto.get_problem("synthetic", tasks=7, dim=5, clusters=2, functions="sphere,rastrigin")


def run(name, settings, **options):
    return jemto.minimize(problem, jemto.get_algorithm(name, population=12, **settings), budget=360, **options)


def stop_halfway(share):
    if share > 0.5:
        signal.raise_signal(signal.SIGTERM)


lists = {"exact_up_to": 4, "partners": 3, "final_population": 12}
assert_same_runs(run("sm-mfea-das", lists, seeds=5, devices=4), run("sm-mfea-das", lists, seeds=5))

for name, settings in [("sm-mfea-das", lists), ("matde", {}), ("amtde-pd", {}), ("imde", {})]:
    alone, sharded = run(name, settings), run(name, settings, devices="all")
    np.testing.assert_array_equal(sharded.history.evaluations, alone.history.evaluations)
    np.testing.assert_allclose(sharded.history.best_f, alone.history.best_f, rtol=1e-9, err_msg=name)

for declared in ({"differentiable": True}, {"constraint": lambda x, centre: 0.25 - x[0]}):
    alone, sharded = (jemto.minimize(bowls(7, **declared), "local", devices=count) for count in (1, 4))
    assert sharded.converged.all()
    np.testing.assert_allclose(sharded.best_x, alone.best_x, atol=1e-6)

space = {"level": jemto.Real(-9, 9), "slope": jemto.shared(jemto.Real(0, 9))}
seen = np.arange(7.0)[:, None] + 2 * np.arange(3)
lines = jemto.Problem.family(lambda x, y: x["level"] + x["slope"] * np.arange(3) - y, seen, space=space, residuals=True)
np.testing.assert_allclose(jemto.minimize(lines, devices=4).best_x, np.c_[:7, [2] * 7], atol=1e-6)

with pytest.raises(jemto.Interrupted):
    run("sm-mfea-das", lists, devices=4, checkpoint=sys.argv[1], progress=stop_halfway)
assert_same_runs(run("sm-mfea-das", lists, devices=4, checkpoint=sys.argv[1]), run("sm-mfea-das", lists, devices=4))

usual = run("matde", {}, seeds=5)
os.environ["JEMTO_AS_ACCELERATOR"] = "1"
for shard in ("seeds", "tasks"):
    np.testing.assert_allclose(run("matde", {}, seeds=5, devices=4, shard=shard).best_f, usual.best_f, rtol=1e-9)
assert jemto.minimize(valleys("fits", 30, 3), devices=4).best_f.max() < 1e-20
print("agreed")

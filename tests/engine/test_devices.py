import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import jemto


@pytest.mark.slow
def test_four_virtual_devices_agree_with_one(optimised_environment, tmp_path):
    line = [sys.executable, Path(__file__).with_name("on_four_devices.py"), tmp_path]
    settings = {"JAX_NUM_CPU_DEVICES": "4", "PYTHONPATH": str(Path(__file__).parents[1])}
    done = subprocess.run(line, env=optimised_environment | settings, capture_output=True, text=True, timeout=600)
    assert done.stdout == "agreed\n", done.stderr


@pytest.mark.parametrize("shard", ["tasks", "seeds"])
@pytest.mark.slow
def test_two_processes_over_loopback_agree_with_one(command, tmp_path, shard):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    line = "run synthetic --option tasks=5 --option dim=4 -a mfea --set population=12 --budget 120 --seeds 3 --json"
    arguments = line.split()
    arguments += [
        "--shard",
        shard,
        "--checkpoint",
        "steps",
        "--checkpoint-every",
        "0.05",
        "--coordinator",
        address,
        "--processes",
        2,
    ]

    def process(index):
        return command(*arguments, "--process-id", index, "--out", f"{index}.npz", env={"no_proxy": "127.0.0.1"})

    with ThreadPoolExecutor(2) as pool:
        leader, follower = pool.map(process, range(2))
    assert (leader.returncode, follower.returncode) == (0, 0), leader.stderr + follower.stderr
    assert "best_f" in leader.stdout and "best_f" not in follower.stdout and not (tmp_path / "1.npz").exists()
    alone = jemto.minimize(
        jemto.get_problem("synthetic", tasks=5, dim=4), jemto.get_algorithm("mfea", population=12), budget=120, seeds=3
    )
    np.testing.assert_allclose(
        jemto.Result.load(tmp_path / "0.npz").history.best_f, alone.history.best_f, rtol=0 if shard == "seeds" else 1e-9
    )

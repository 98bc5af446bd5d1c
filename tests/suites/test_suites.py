import json
import os
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import jax
import numpy as np
import pytest

import jemto
from jemto.suites import SUITES, data, expand, functions

OFFICIAL = [name for suite in data.FOLDERS if suite.endswith("so") for name in expand(suite)]
evaluate = jax.jit(lambda problem, u: problem.evaluate(u))


def at(problem, points):
    return np.asarray(evaluate(problem, np.broadcast_to(points, (problem.num_tasks, *np.shape(points)))))


@pytest.mark.parametrize("name", ["mato10", "pv", *OFFICIAL])
def test_matches_the_reference_code(name, x64, official_data):
    if "JEMTO_REFERENCE" not in os.environ:
        pytest.skip("set JEMTO_REFERENCE to the file of reference function values")
    reference = json.loads(Path(os.environ["JEMTO_REFERENCE"]).read_text())
    problem = jemto.get_problem(name)
    found = at(problem, np.array(reference["points"])[:, : problem.dim])
    assert found == pytest.approx(np.array(reference["values"][name]), rel=1e-8, abs=1e-8)


@pytest.mark.slow
def test_mato10_at_the_centre_and_at_its_optima(x64):
    problem = jemto.get_problem("mato10")
    expected = [0, 320000, 320000, 71.81692454660975, 0, 19.99329074744195, 143.63384909321957, 20949.145, 81, 80000]
    assert at(problem, np.full((1, 50), 0.5))[:, 0] == pytest.approx(expected, rel=1e-8)
    halves = [
        (0.5, 0.5),
        (0.9, 0.9),
        (0.1, 0.1),
        (0.1, 0.7),
        (0.5, 0.5),
        (0.9, 0.9),
        (0.1, 0.1),
        (0.9209687,) * 2,
        (0.1, 0.9),
        (0.9, 0.1),
    ]
    assert np.diag(at(problem, np.repeat(halves, 25, axis=1))) == pytest.approx(problem.optimum, abs=1e-7)


def test_weierstrass_equals_its_sum_of_cosines(x64):
    z, k = np.random.default_rng(0).uniform(-0.5, 0.5, 30), np.arange(21)
    direct = (0.5**k * (np.cos(2 * np.pi * 3.0**k * (z[:, None] + 0.5)) - np.cos(np.pi * 3.0**k))).sum()
    assert functions.weierstrass(z) == pytest.approx(direct, rel=1e-10)


def test_arm_and_zdt4(x64):
    problem, u = jemto.get_problem("arm", tasks=5, dim=4), np.array([0.1, 0.7, 0.4, 0.9])
    for found, (angle, length) in zip(at(problem, u[None])[:, 0], problem._params[0], strict=True):
        tip = (length / 4 * np.exp(1j * np.cumsum((u - 0.5) * 2 * np.pi * angle / 4))).sum()
        assert found == pytest.approx(abs(tip - (0.5 + 0.5j)))
    values = at(jemto.get_problem("zdt4-mt"), np.array([[0.25] + [0.5] * 49, [0.25] + [0.75] * 49]))
    np.testing.assert_allclose(values[[0, 1, 2, 3], [0, 0, 1, 0]], [[0.25, 0.5]] * 4)


def test_synthetic_similarity_runs_from_unrelated_to_identical(x64):
    def values(similarity):
        return at(
            jemto.get_problem("synthetic", tasks=4, dim=3, clusters=2, similarity=similarity, rotate=True),
            np.full((1, 3), 0.3),
        )[:, 0]

    assert len(set(values(1))) == 2 and len(set(values(0))) == 4
    assert set(SUITES) >= {"mato10", "pv", "arm", "synthetic", "zdt4-mt"}


@pytest.fixture
def mirror(tmp_path, monkeypatch):
    """A loopback server with a three-file suite, two of them equal."""
    import hashlib

    files = {"CEC17-MTSO/Tasks/a": b"1 2", "CEC17-MTSO/Tasks/b": b"3 4", "CEC17-MTSO/Tasks/more/c": b"1 2"}
    for path, content in files.items():
        (tmp_path / "served" / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "served" / path).write_bytes(content)
    monkeypatch.setattr(
        data, "checksums", lambda suite: {path: hashlib.sha256(content).hexdigest() for path, content in files.items()}
    )
    monkeypatch.setenv("JEMTO_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path / "served")
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()


def test_fetch_fills_and_repairs_the_cache(mirror):
    with pytest.raises(jemto.JemtoError, match="missing; run `jemto data fetch cec17-mtso`"):
        data.text("cec17-mtso", "a")
    assert data.fetch("cec17-mtso", mirror) == 3 and data.fetch("cec17-mtso", mirror) == 0
    assert data.text("cec17-mtso", "more/c").tolist() == [1, 2]
    (data.root() / "CEC17-MTSO/Tasks/b").write_text("3")
    with pytest.raises(jemto.JemtoError, match="damaged"):
        data.text("cec17-mtso", "b")
    assert data.fetch("cec17-mtso", mirror) == 1 and not data.lacking("cec17-mtso")


@pytest.mark.parametrize("fault", ["SHA256", "404"])
def test_fetch_keeps_nothing_that_is_wrong(mirror, tmp_path, fault):
    served = tmp_path / "served/CEC17-MTSO/Tasks/b"
    served.write_text("tampered") if fault == "SHA256" else served.unlink()
    with pytest.raises(jemto.JemtoError, match=fault):
        data.fetch("cec17-mtso", mirror)
    assert not (data.root() / "CEC17-MTSO/Tasks/b").exists()

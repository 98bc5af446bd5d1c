"""Running a study's cells. Each is a checkpoint folder, so resuming and sharing need nothing more."""

import os
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import jax

from jemto.engine.minimize import minimize
from jemto.engine.progress import progress_bar
from jemto.engine.stopping import Limits
from jemto.errors import flag, lookup
from jemto.evaluation import workers as worker_pools
from jemto.results.result import Result
from jemto.storage.locks import Busy
from jemto.study import manifest
from jemto.study.outcomes import StudyResults, load_study
from jemto.study.placement import Finder, Place
from jemto.study.plan import Cell, Study
from jemto.system.files import as_path


def run_study(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    devices: Any = None,
    checkpoint_every: float = 60.0,
    progress: bool = False,
    verify: bool = True,
    workers: int | Executor | None = None,
    on_error: str = "raise",
    call_timeout: Any = None,
    time_limit: Any = None,
    callback: Callable[[Result], Any] | None = None,
) -> StudyResults:
    """Run whatever `out` does not hold yet, and return everything that it holds for this study.

    A cell that fails is recorded in the result's `failures`, and the others go on. A cell that
    another job is running is left to that job.

    Args:
        study: a plan, or the path or shipped name of a study file.
        devices: how many devices each cell spreads over, "all", or a list of them.
        checkpoint_every: seconds between saves of a cell under way.
        verify: check the functions against their plain calls and against stored cells, as `minimize` does.
        workers: for problems on the host, a number of processes or an executor.
        on_error: if a call fails, "raise", or "skip" it as the worst cost.
        call_timeout: seconds after which a call on the host fails.
        time_limit: seconds after which the whole study stops. The same call continues it.
        callback: gets the running cell's result so far. Returning True stops the study in the same way.

    Examples:
        >>> problem = {"name": "synthetic", "tasks": 3, "dim": 2}
        >>> study = jemto.study.Study([problem], ["de", "mfea"], seeds=3, budget=500)
        >>> results = jemto.study.run_study(study, "comparison")
        >>> len(results.frame)
        18
    """
    limits = Limits(time_limit, callback)
    study, out = study if isinstance(study, Study) else Study.from_file(study), as_path("out", out)
    on_host: dict[str, Any] = {
        "workers": worker_pools.check(workers),
        "on_error": lookup("on_error", on_error, worker_pools.ON_ERROR),
    }
    on_host["call_timeout"] = worker_pools.timeout(call_timeout)
    runner = _Runner(study, out, flag("verify", verify), limits, on_host)
    places = [runner.place(cell) for cell in study.cells]
    manifest.write(out, study, [place.folder for place in places])

    def watch(result: Result) -> bool:
        limits.consult(lambda: result)
        return limits.reached

    attempt = partial(runner.attempt, devices=devices, checkpoint_every=checkpoint_every, callback=callback and watch)
    weights = list(map(runner.work_left, study.cells, places))
    total, done, busy = max(sum(weights), 1), 0, []
    with progress_bar(study.name, progress) as show:
        for cell, place, weight in zip(study.cells, places, weights, strict=True):
            if not attempt(cell, place, progress=show.part(done / total, weight / total)):
                busy.append((cell, place))
            done += weight
        # The job that held a cell may have died since.
        for cell, place in busy:
            attempt(cell, place)
        show(1)
    results = load_study(out)
    results.failures |= runner.failures  # A full disk cannot record its own failure.
    return results


class _Runner:
    """Places and runs single cells, and notes why any has failed. A user's objective or method may raise anything."""

    def __init__(self, study: Study, out: Path, verify: bool, limits: Limits, on_host: dict[str, Any]) -> None:
        self._dtype, self._out, self._verify, self._limits, self._on_host = study.dtype, out, verify, limits, on_host
        self._finder = Finder(out, study.dtype, verify)
        self.failures: dict[tuple[str, str], str] = {}

    def _host_options(self, cell: Cell) -> dict[str, Any]:
        return self._on_host if cell.problem.on_host else {"on_error": self._on_host["on_error"]}

    def _fail(self, cell: Cell, place: Place, error: Exception) -> None:
        self.failures[cell.problem_label, cell.method_label] = message = f"{type(error).__name__}: {error}"
        manifest.note_failure(manifest.cell_folder(self._out, place.folder), message)

    def place(self, cell: Cell) -> Place:
        try:
            with jax.enable_x64(self._dtype == "float64"):
                caller = worker_pools.caller_for(cell.problem, **self._host_options(cell))
            with closing(caller):
                return self._finder.find(cell, caller)
        except Exception as error:
            place = self._finder.free(cell)
            self._fail(cell, place, error)
            return place

    def work_left(self, cell: Cell, place: Place) -> int:
        folder = manifest.cell_folder(self._out, place.folder)
        return cell.evaluations * sum(not (folder / f"seed-{seed}.npz").exists() for seed in cell.seeds)

    def attempt(self, cell: Cell, place: Place, **options: Any) -> bool:
        """Returns false if another job holds the cell."""
        if self._limits.reached or (cell.problem_label, cell.method_label) in self.failures:
            return True
        folder = manifest.cell_folder(self._out, place.folder)
        options |= self._host_options(cell) | {"budget": cell.budget, "seeds": cell.seeds, "dtype": self._dtype}
        options |= {"verify": self._verify and not place.checked, "time_limit": max(self._limits.seconds_left, 0)}
        try:
            minimize(cell.problem, cell.algorithm, checkpoint=folder, **options)
        except Busy:
            return False
        except Exception as error:
            self._fail(cell, place, error)
        else:
            manifest.note_failure(folder, None)
        return True

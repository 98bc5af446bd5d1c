"""Running a study's cells. Each is a checkpoint folder, so resuming and sharing need nothing more."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jemto.engine.minimize import minimize
from jemto.engine.progress import progress_bar
from jemto.storage.checkpoint import Busy
from jemto.study import manifest
from jemto.study.outcomes import StudyResults, load_study
from jemto.study.plan import Cell, Study


def run_study(
    study: Study | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    devices: Any = None,
    checkpoint_every: float = 60.0,
    progress: bool = False,
) -> StudyResults:
    """Run whatever `out` does not hold yet, and return everything that it holds for this study.

    A cell that fails is recorded in the result's `failures`, and the others go on. A cell that
    another job is running is left to that job.

    Args:
        study: a plan, or the path or shipped name of a study file.
        devices, checkpoint_every: as in `minimize`.
    """
    study, out = study if isinstance(study, Study) else Study.from_file(study), Path(out)
    manifest.write(out, study)

    def work_left(cell: Cell) -> int:
        folder = manifest.cell_folder(out, cell.folder)
        return cell.evaluations * sum(not (folder / f"seed-{seed}.npz").exists() for seed in cell.seeds)

    def attempt(cell: Cell, show: Callable[[float], None]) -> bool:
        folder = manifest.cell_folder(out, cell.folder)
        options = {"devices": devices, "checkpoint": folder, "checkpoint_every": checkpoint_every, "progress": show}
        try:
            minimize(cell.problem, cell.algorithm, budget=cell.budget, seeds=cell.seeds, dtype=study.dtype, **options)
        except Busy:
            return False
        except Exception as error:  # A user's objective or method may raise anything.
            failures[cell.problem_label, cell.method_label] = message = f"{type(error).__name__}: {error}"
            manifest.note_failure(folder, message)
        else:
            manifest.note_failure(folder, None)
        return True

    failures: dict[tuple[str, str], str] = {}
    weights = [work_left(cell) for cell in study.cells]
    total, done, busy = max(sum(weights), 1), 0, []
    with progress_bar(study.name, progress) as show:
        for cell, weight in zip(study.cells, weights, strict=True):
            if not attempt(cell, lambda share, done=done, weight=weight: show((done + share * weight) / total)):  # type: ignore[misc]
                busy.append(cell)
            done += weight
        # The job that held a cell may have died since.
        for cell in busy:
            attempt(cell, lambda share: None)
        show(1)
    results = load_study(out)
    results.failures |= failures  # A full disk cannot record its own failure.
    return results

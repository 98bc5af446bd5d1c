"""A checkpoint folder, and whether its work belongs to a request.

run.npz             what is being run, and some of the problem's values; run-copy.npz stands in if it is damaged
seed-S.npz          results; see `runs`
step-N/             runs under way; see `steps`
"""

import warnings
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from jemto.compat import migrations
from jemto.core.request import Request
from jemto.core.sections import Sections
from jemto.errors import JemtoError
from jemto.evaluation.host import Caller
from jemto.evaluation.rounds import Round
from jemto.results.assembly import description
from jemto.results.result import Result
from jemto.storage import identity, source
from jemto.storage.behaviour import Evidence, Examiner
from jemto.storage.runs import Runs
from jemto.storage.steps import Saved, Steps
from jemto.system import archive

RUN_FILES = ("run.npz", "run-copy.npz")
_WITNESSES = 8  # Runs whose best points are evaluated again, if that is cheap.


def holds_work(folder: Path) -> bool:
    """Whether a folder has a result, or a run under way."""
    return Runs(folder).exist or any(folder.glob("step-*/wave.npz"))


class Checkpoint:
    """A folder, seen from a request. Nothing is written before `begin`, which needs the folder's lock.

    Args:
        leader, agree: as for `Steps`.
    """

    def __init__(
        self, folder: Path, request: Request, leader: bool = True, agree: Callable[..., list[int]] = lambda *v: list(v)
    ) -> None:
        self.folder, self.request, self._leader, self._agree = folder.absolute(), request, leader, agree
        self.runs = Runs(self.folder, leader)
        self.steps = Steps(self.folder, self.runs.mark, leader, agree)
        self._evidence: Evidence | None = None
        self._unwritten = False

    @cached_property
    def _now(self) -> dict[str, Any]:
        return identity.describe(self.request)

    @cached_property
    def _stored(self) -> dict[str, Any] | None:
        """The description of the run whose work is here; None if there is no work."""
        copies = [self.folder / name for name in RUN_FILES if (self.folder / name).exists()]
        if not copies and any(any(self.folder.glob(f"{kind}-*")) for kind in ("step", "seed", "earlier")):
            raise JemtoError(f"{self.folder} holds other files and is no checkpoint; use a new folder")
        for file in copies:
            try:
                header, arrays = archive.read(file, "checkpoint")
            except archive.DamagedFile as error:
                if file is copies[-1]:
                    raise
                warnings.warn(str(error), stacklevel=2)
                self._unwritten = True
                continue
            if holds_work(self.folder):
                self._evidence = Evidence(**arrays) if arrays else None
                return migrations.description(header, self.request.algorithm.name)
            break
        return None

    @property
    def empty(self) -> bool:
        """Whether the folder holds no work, and so is free for any run."""
        return self._stored is None

    def objection(self, verify: bool, caller: Caller | None = None, explicit: Collection[str] = ()) -> str | None:
        """Why the stored work is not this request's, if it is not.

        Args:
            verify: hold the problem's functions against stored values. Otherwise they are taken on trust.
            explicit: settings that are known to have been given, though they may equal a default.
        """
        stored, now = self._stored, self._now
        if stored is None:
            return None
        changed = identity.differences(stored, now, explicit)
        if stored.get("problem", now["problem"]) != now["problem"] or ("problem" not in stored and not self._fits()):
            changed.insert(0, "problem")
        if changed:
            return f"another {', '.join(changed)}"
        if not verify or (now["certificate"] is not None and stored.get("certificate") == now["certificate"]):
            return None
        departure = self._departure(caller) if "problem" in stored else self._departure_from_format_1(stored, caller)
        return departure and f"another problem ({departure}). If it is the same, verify=False skips this check"

    def _fits(self) -> bool:
        """Format 1 has no outline of its problem, so compare what its results and states show of one."""
        problem, result = self.request.problem, self.first_result()
        if problem.spaces:
            return False
        if result is not None:
            dims, maximize, constrained = result.dims, result.maximize, result.violation is not None
            objectives = result.best_f.size // len(dims)
        elif saved := self.steps.newest():
            tasks, states = saved.records["history.evaluations"].shape[2], saved.states
            dims, maximize = states["tasks-dims"][0, :tasks], states["tasks-sign"][0, :tasks] < 0
            constrained, objectives = "best-violation" in states, states["best-u"].shape[2]
            if not np.array_equal(states["tasks-start"][0, :tasks], problem.start):
                return False
        else:
            return True
        same_tasks = np.array_equal(dims, problem.dims) and np.array_equal(maximize, problem.maximize)
        return same_tasks and (constrained, objectives) == (problem.constrained, problem.objectives)

    def _departure_from_format_1(self, stored: dict[str, Any], caller: Caller | None) -> str | None:
        problem = self.request.problem
        if stored["source_of_problem"] == source.of_problem(problem):
            return None if problem._origin else self._departure(caller)
        # A state's points are in the cube, so their values vouch for the bounds too. A result's do not.
        if problem._origin or problem.declares("noisy") or not self.steps.exist:
            return "its source or its bounds have changed, and format 1 holds too little to tell which"
        return self._departure(caller)

    def _departure(self, caller: Caller | None) -> str | None:
        examiner = Examiner(self.request, caller)
        found = map(examiner.changed, self._all_evidence())
        return next(filter(None, found), None)

    def _all_evidence(self) -> Iterator[Evidence]:
        """The probes, and then some runs' best points: one run's if they cost calls on the host."""
        problem = self.request.problem
        if self._evidence is not None:
            yield self._evidence
        left = 1 if problem.on_host else _WITNESSES
        if saved := self.steps.newest():
            saved = saved.in_sections(Sections(problem.num_tasks))
            for run in range(min(left, len(saved.seeds))):
                yield self._best_of(saved, run)
                left -= 1
        for _, result in zip(range(left), self.runs, strict=False):
            yield Evidence.of_best(problem, result.best_x, result.best_f, result.violation)

    def _best_of(self, saved: Saved, run: int) -> Evidence:
        problem = self.request.problem
        best = {name: own[run, : problem.num_tasks] for name, own in saved.states.items() if name.startswith("best-")}
        cost = best["best-cost"] if problem.objectives == 1 else np.diagonal(best["best-cost"], axis1=1, axis2=2)
        values, violation = (
            np.where(problem.maximize.reshape(problem.num_tasks, -1), -cost, cost),
            best.get("best-violation"),
        )
        with self.request.context():
            x = np.asarray(problem.decode(best["best-u"]))
        return Evidence.of_best(problem, x, values, None if violation is None else violation[:, 0])

    def _covers_stored_budgets(self) -> bool:
        """Whether no task has had a larger one than it has now."""
        budget = self.request.inputs.budget
        steps = (migrations.least_budget(saved)[: len(budget)] for saved in self.steps.each())
        stored = chain((run.budget for run in self.runs), steps)
        return all(own.shape == budget.shape and (own <= budget).all() for own in stored)

    def accept(self, verify: bool, caller: Caller | None) -> Request:
        """Give the request the stored settings, and return it. Raises if the work is not this request's."""
        stored = self._stored
        if stored and stored["budget"] != self._now["budget"] and self._covers_stored_budgets():
            stored |= {"budget": self._now["budget"], "grown": True}
            self._unwritten = True
        if objection := self.objection(verify, caller):
            larger = ", or a budget that is no smaller for any task" * (objection == "another budget")
            raise JemtoError(f"{self.folder} holds a run with {objection}; use a new checkpoint folder{larger}")
        if settings := stored and identity.retuned(stored, self._now):
            listed = ", ".join(f"{name}={value}" for name, value in settings.items())
            warnings.warn(
                f"{self.folder} keeps the settings that it began with, under earlier defaults: {listed}", stacklevel=3
            )
            self.request = self.request.with_settings(settings)
        self._agree(0)
        return self.request

    def revisions(self) -> set[int]:
        """Those of the method that have made the stored results."""
        return {revision for result in self.runs for revision in result.revisions}

    def first_result(self) -> Result | None:
        """Any run that has ended."""
        return next(iter(self.runs), None)

    def begin(self) -> None:
        """Get ready to add work. A folder of format 1 becomes one of today's."""
        for leftover in self.folder.glob(".*.part") if self._leader else []:
            leftover.unlink()
        if self._stored is not None:
            kept: dict[str, Any] = {
                name: self._stored[name] for name in ("settings", "chosen", "grown") if name in self._stored
            }
            self._now |= self._stored if "problem" in self._stored else kept
        if self._evidence is None:
            self._evidence, self._unwritten = Evidence.probed(self.request), True
        self._describe()

    def note(self, round_: Round) -> None:
        """Remember host tasks' first values, to know them by later."""
        assert self._evidence is not None
        self._unwritten |= self._evidence.note(self.request.problem, round_)

    def _describe(self) -> None:
        for name in RUN_FILES if self._unwritten and self._leader else ():
            archive.write(self.folder / name, "checkpoint", {"job": self._now}, vars(self._evidence))
        self._unwritten = False

    def save(self, saved: Saved, lanes: list[Any]) -> None:
        """Store runs under way."""
        self._describe()
        self.steps.add(saved, lanes)

    def results(self, seeds: list[int]) -> dict[int, Result]:
        """The latest of those `seeds` that have any, under the names that the problem has now."""
        results: dict[int, Result] = {}
        problem = self.request.problem
        if migrations.is_of_fits(self.steps.header()):
            for saved in self.steps.each():
                self.runs.keep(migrations.fits_so_far(saved, self.request))
            self._agree(0)
        for result in filter(None, map(self.runs.latest, seeds if self.runs.exist else ())):
            results[int(result.seeds)] = renamed = replace(result, **description(self.request))
            if not (np.array_equal(result.optimum, problem.optimum, equal_nan=True) and result.names == problem.names):
                self.runs.keep(renamed)
        return results

    def under_way(self, seeds: list[int]) -> Saved | None:
        """The newest step of some of these, with a `budget` only if that is smaller than the request's."""
        saved, budget = self.steps.newest(set(seeds)), self.request.inputs.budget
        if saved is None or saved.budget is None:
            return saved
        own = saved.budget[: len(budget)]
        return replace(saved, budget=own if self._now.get("grown") and (own < budget).any() else None)

    def keep(self, run: Result) -> None:
        """Store a run that has ended, and drop the steps that led to it."""
        self._describe()
        self.runs.keep(run)
        self.steps.prune()

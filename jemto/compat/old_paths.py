"""The import paths of earlier releases, which lead to the modules that hold their names now."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "jemto.algorithms.abc": "jemto.algorithms.single_task.abc",
    "jemto.algorithms.amtde_pd": "jemto.algorithms.multitask.amtde_pd",
    "jemto.algorithms.at_mfea": "jemto.algorithms.multitask.at_mfea",
    "jemto.algorithms.base": "jemto.core.base",
    "jemto.algorithms.cma_es": "jemto.algorithms.single_task.cma_es",
    "jemto.algorithms.de": "jemto.algorithms.single_task.de",
    "jemto.algorithms.ebs": "jemto.algorithms.multitask.ebs",
    "jemto.algorithms.eme_bi": "jemto.algorithms.multitask.eme_bi",
    "jemto.algorithms.emt_eae": "jemto.algorithms.multitask.emt_eae",
    "jemto.algorithms.g_mfea": "jemto.algorithms.multitask.g_mfea",
    "jemto.algorithms.ga": "jemto.algorithms.single_task.ga",
    "jemto.algorithms.imto": "jemto.algorithms.multitask.imto",
    "jemto.algorithms.l_shade": "jemto.algorithms.single_task.l_shade",
    "jemto.algorithms.lda_mfea": "jemto.algorithms.multitask.lda_mfea",
    "jemto.algorithms.lsa_mfea": "jemto.algorithms.multitask.lsa_mfea",
    "jemto.algorithms.matea": "jemto.algorithms.multitask.matea",
    "jemto.algorithms.mating": "jemto.algorithms.parts.mating",
    "jemto.algorithms.mfde": "jemto.algorithms.multitask.mfde",
    "jemto.algorithms.mfea": "jemto.algorithms.multitask.mfea",
    "jemto.algorithms.mfea_akt": "jemto.algorithms.multitask.mfea_akt",
    "jemto.algorithms.mfea_ghs": "jemto.algorithms.multitask.mfea_ghs",
    "jemto.algorithms.mfea_ii": "jemto.algorithms.multitask.mfea_ii",
    "jemto.algorithms.mfea_oc": "jemto.algorithms.multitask.mfea_oc",
    "jemto.algorithms.mfmp": "jemto.algorithms.multitask.mfmp",
    "jemto.algorithms.mfpso": "jemto.algorithms.multitask.mfpso",
    "jemto.algorithms.monet": "jemto.algorithms.multitask.monet",
    "jemto.algorithms.mt_me": "jemto.algorithms.multitask.mt_me",
    "jemto.algorithms.mtea_ad": "jemto.algorithms.multitask.mtea_ad",
    "jemto.algorithms.mtes_kg": "jemto.algorithms.multitask.mtes_kg",
    "jemto.algorithms.mtga": "jemto.algorithms.multitask.mtga",
    "jemto.algorithms.multifactorial": "jemto.algorithms",
    "jemto.algorithms.portfolio.adam": "jemto.algorithms.portfolio.moves.adam",
    "jemto.algorithms.portfolio.borrow": "jemto.algorithms.portfolio.moves.borrow",
    "jemto.algorithms.portfolio.centres": "jemto.algorithms.portfolio.moves.centres",
    "jemto.algorithms.portfolio.chains": "jemto.algorithms.portfolio.moves.descents",
    "jemto.algorithms.portfolio.coordinate": "jemto.algorithms.portfolio.moves.coordinate",
    "jemto.algorithms.portfolio.evolution": "jemto.algorithms.portfolio.moves.evolution",
    "jemto.algorithms.portfolio.field": "jemto.algorithms.portfolio.moves.field",
    "jemto.algorithms.portfolio.gaussian": "jemto.algorithms.portfolio.moves.gaussian",
    "jemto.algorithms.portfolio.landmarks": "jemto.transfer.adapting",
    "jemto.algorithms.portfolio.least_squares": "jemto.algorithms.portfolio.moves.least_squares",
    "jemto.algorithms.portfolio.neighbours": "jemto.algorithms.portfolio.moves.neighbours",
    "jemto.algorithms.portfolio.quasi_newton": "jemto.algorithms.portfolio.moves.quasi_newton",
    "jemto.algorithms.portfolio.scout": "jemto.algorithms.portfolio.moves.scout",
    "jemto.algorithms.portfolio.steady": "jemto.algorithms.portfolio.moves.steady",
    "jemto.algorithms.portfolio.surrogate": "jemto.algorithms.portfolio.moves.surrogate",
    "jemto.algorithms.pso": "jemto.algorithms.single_task.pso",
    "jemto.algorithms.sbo": "jemto.algorithms.multitask.sbo",
    "jemto.algorithms.settings": "jemto.core.settings",
    "jemto.algorithms.sharing": "jemto.algorithms",
    "jemto.algorithms.sm_mfea": "jemto.algorithms.multitask.sm_mfea",
    "jemto.algorithms.solvers": "jemto.algorithms",
    "jemto.algorithms.sremto": "jemto.algorithms.multitask.sremto",
    "jemto.algorithms.state": "jemto.core.state",
    "jemto.algorithms.variation": "jemto.algorithms.parts.variation",
    "jemto.arrays": "jemto.data.arrays",
    "jemto.calls": "jemto.evaluation.calls",
    "jemto.core.guidance": "jemto.core.starting_points",
    "jemto.core.slack": "jemto.core.epsilon_level",
    "jemto.engine.compiler": "jemto.backend.compiler",
    "jemto.engine.findings": "jemto.results.cautions",
    "jemto.engine.result": "jemto.results.result",
    "jemto.evaluation.jaxprs": "jemto.backend.jaxprs",
    "jemto.evaluation.rewriting": "jemto.backend.rewriting",
    "jemto.files": "jemto.system.files",
    "jemto.machine": "jemto.system.machine",
    "jemto.old_paths": "jemto.compat.old_paths",
    "jemto.operators.allocation": "jemto.algorithms.portfolio.parts.allocation",
    "jemto.operators.bandit": "jemto.algorithms.portfolio.parts.bandit",
    "jemto.operators.control": "jemto.backend.control",
    "jemto.operators.coordinate": "jemto.algorithms.portfolio.parts.coordinate",
    "jemto.operators.fastmath": "jemto.backend.fastmath",
    "jemto.operators.interpolation": "jemto.algorithms.portfolio.parts.interpolation",
    "jemto.operators.kriging": "jemto.algorithms.portfolio.parts.kriging",
    "jemto.operators.lagrangian": "jemto.algorithms.portfolio.parts.lagrangian",
    "jemto.operators.trend": "jemto.algorithms.portfolio.parts.trend",
    "jemto.problem.atlas": "jemto.results.prediction",
    "jemto.problem.axes": "jemto.space.axes",
    "jemto.problem.conversions": "jemto.evaluation.conversions",
    "jemto.problem.data": "jemto.data.params",
    "jemto.problem.genes": "jemto.space.alignment",
    "jemto.problem.groups": "jemto.evaluation.groups",
    "jemto.problem.host": "jemto.evaluation.host",
    "jemto.problem.indices": "jemto.evaluation.indices",
    "jemto.problem.kinship": "jemto.problem.descriptors",
    "jemto.problem.sending": "jemto.evaluation.sending",
    "jemto.problem.space": "jemto.space.structure",
    "jemto.problem.survey": "jemto.evaluation.inspection",
    "jemto.problem.tracing": "jemto.evaluation.tracing",
    "jemto.problem.variables": "jemto.space.variables",
    "jemto.problem.workers": "jemto.evaluation.workers",
    "jemto.references": "jemto.study.references",
    "jemto.rows": "jemto.data.rows",
    "jemto.storage.archive": "jemto.system.archive",
    "jemto.storage.migrations": "jemto.compat.migrations",
    "jemto.storage.result": "jemto.results.result",
    "jemto.storage.spaces": "jemto.space.stored",
    "jemto.system.private_jax": "jemto.backend.private_jax",
    "jemto.task": "jemto.problem.task",
    "jemto.transfer.consensus": "jemto.algorithms.portfolio.parts.consensus",
    "jemto.transfer.regression": "jemto.algorithms.portfolio.parts.regression",
    "jemto.transfer.shapes": "jemto.algorithms.portfolio.parts.shapes",
}


class _Redirector:
    """A finder and loader for `MOVED`."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        # An import returns whatever stands under its name afterwards.
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    """Let Python find the old paths. Its own finders come first, so no other import pays for this."""
    sys.meta_path.append(_Redirector())

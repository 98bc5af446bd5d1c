"""Figures of results. Each function returns a matplotlib Figure; call its `savefig`.

`tasks` chooses panels by index. By default few tasks get a panel each, and many are summarised or sampled.
"""

from collections.abc import Callable

from matplotlib.figure import Figure

from jemto.study.plots.answers import convergence, front, igd
from jemto.study.plots.learning import learned, pcd, smp, transfer
from jemto.study.plots.whole import ranks, scaling

__all__ = ["convergence", "front", "igd", "learned", "pcd", "ranks", "scaling", "smp", "transfer"]

KINDS: dict[str, Callable[..., Figure]] = {
    plot.__name__: plot for plot in (convergence, transfer, smp, pcd, front, igd, learned)
}
"""Those of one problem's results."""
STUDY_KINDS: dict[str, Callable[..., Figure]] = {"scaling": scaling, "ranks": ranks}

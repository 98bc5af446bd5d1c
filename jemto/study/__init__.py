"""Methods × problems × seeds, stored so that they can be resumed, compared and drawn.

`jemto.study.statistics`, `.tables` and `.plots` hold the analysis.
"""

from jemto.study.frames import to_frame
from jemto.study.outcomes import StudyResults, load_study
from jemto.study.plan import Study
from jemto.study.runner import run_study

__all__ = ["Study", "StudyResults", "load_study", "run_study", "to_frame"]

"""Making a result from what the engine has recorded."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jemto.core.request import Request
from jemto.data.labels import are_positions
from jemto.results.prediction import Predictor
from jemto.results.result import Result, repeats
from jemto.system.versions import VERSIONS


def result_of(
    request: Request, seeds: Sequence[int], arrays: dict[str, np.ndarray], learned_at: Sequence[int], **facts: Any
) -> Result:
    """From the history and the final readings, which have a leading axis of runs."""
    problem = request.problem
    arrays = {name: values[: len(seeds)] for name, values in arrays.items()}
    arrays |= {name.removeprefix("history."): a[:, -1] for name, a in arrays.items() if name.startswith("history.")}
    for name in {"best_x", "front_x"} & set(arrays):
        # A bound may not be a float32 number.
        shape = (problem.num_tasks, *[1] * (arrays[name].ndim - 3), problem.dim)
        arrays[name] = np.clip(arrays[name], problem.lower.reshape(shape), problem.upper.reshape(shape))
    if "front_x" in arrays:
        again = repeats(arrays["front_x"])[..., None]
        arrays |= {name: np.where(again, np.nan, arrays[name]) for name in ("front_f", "front_x")}
    arrays |= {name: getattr(problem, name) for name in ("dims", "maximize")}
    arrays |= {"seeds": np.array(seeds), "budget": request.inputs.budget, "learned_at": np.array(learned_at)}
    header = {
        "algorithm": request.algorithm.name,
        "settings": request.algorithm.settings,
        "dtype": request.dtype.name,
        "versions": VERSIONS,
    }
    described = description(request)
    return Result._build(header | described | facts, arrays | {name: described[name] for name in ("optimum", "target")})


def description(request: Request) -> dict[str, Any]:
    """The attributes of a result that describe its tasks, and that stored work takes anew from the request."""
    problem, target = request.problem, request.inputs.target
    return {
        "names": problem.names,
        "problem": problem.name,
        "labels": None if problem.labels is None or are_positions(problem.labels) else problem.labels,
        "optimum": problem.optimum,
        "target": None if np.isnan(target).all() else target,
        "spaces": problem.spaces,
        "atlas": Predictor.of(problem),
    }

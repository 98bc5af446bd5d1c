"""Every value for each task is matched by its labels, or refused, or warns."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import solve

import jemto
from jemto import JemtoError, Problem, Real, per_task

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TABLE = pd.DataFrame({"site": ["east", "north", "west"] * 2, "y": 9.0})


def family(**options):
    bounds = {} if "space" in options else {"lower": 0, "upper": 99}
    return Problem.family(lambda x, group: group["y"].sum(), TABLE.groupby("site"), **bounds | options)


# From a Series of one value for each task, to the values that the tasks have got.
USES = {
    "bound of a variable": lambda own: family(space={"a": Real(0, per_task(own))}).upper,
    "guess": lambda own: family(space={"a": Real(0, None, guess=per_task(own))}).axes.origin,
    "bound of a box": lambda own: family(upper=per_task(own)).upper,
    "table of bounds": lambda own: family(upper=own.to_frame()).upper,
    "descriptors": lambda own: family(descriptors=own).descriptors,
    "optimum": lambda own: family(optimum=own).optimum,
    "as xarray": lambda own: family(optimum=xr.DataArray(own)).optimum,
    "budget of a family": lambda own: family(budget=own).budget,
    "tolerance": lambda own: family(tolerance=own).tolerance,
    "names": lambda own: np.array(family(names=own).names, float),
    "budget of a run": lambda own: solve(family(), own).budget,
    "target": lambda own: solve(family(), 20, target=own).target,
    "x0": lambda own: (
        jemto.minimize(family(), jemto.get_algorithm("de", population=20), budget=20, x0=per_task(own)).best_x
    ),
    "tasks with names": lambda own: (
        Problem.family(jnp.add, np.ones(3), 0, 1, names=TABLE.site[:3].tolist(), optimum=own).optimum
    ),
}


def labelled(labels):
    return pd.Series([60, 20, 40], labels)


@pytest.mark.parametrize("use", USES)
def test_the_same_labels_in_another_order_are_matched(use):
    np.testing.assert_allclose(np.ravel(USES[use](labelled(["west", "east", "north"]))), [20, 40, 60])


@pytest.mark.parametrize("use", USES)
def test_labels_that_match_in_part_are_refused_by_name(use, no_compiling):
    with pytest.raises(JemtoError, match="lacks 'north' and has the unknown 'North'"):
        USES[use](labelled(["west", "east", "North"]))
    with pytest.raises(JemtoError, match="repeated 'east'"):
        USES[use](labelled(["west", "east", "east"]))


@pytest.mark.parametrize("use", USES)
def test_labels_that_share_nothing_count_by_position_and_warn(use):
    with pytest.warns(UserWarning, match="labelled 'a', 'b', 'c'.*by position"):
        np.testing.assert_allclose(np.ravel(USES[use](labelled(list("abc")))), [60, 20, 40])


def test_numbered_groups_and_several_keys_are_matched_too():
    table = TABLE.assign(plot=[10, 2, 7] * 2)
    by_plot = Problem.family(lambda x, g: x[0], table.groupby("plot"), 0, 1, optimum=labelled([10, 2, 7]))
    levels = pd.MultiIndex.from_arrays([[7, 10, 2], ["west", "east", "north"]], names=["plot", "site"])
    by_both = Problem.family(lambda x, g: x[0], table.groupby(["site", "plot"]), 0, 1, optimum=labelled(levels))
    assert by_plot.optimum.tolist() == by_both.optimum.tolist() == [20, 40, 60]


def test_the_references_of_fronts_are_matched():
    plants = pd.DataFrame({"plant": ["large", "small"], "size": [10.0, 1.0]}).groupby("plant")
    problem = Problem.family(lambda x, p: p["size"][0] * jnp.stack([x[0], 1 - x[0] + x[1]]), plants, [0, 0], 1)
    result = jemto.minimize(problem, "nsga-ii", budget=6_000)
    corners = pd.DataFrame([[1, 1], [10, 10]], ["small", "large"])
    np.testing.assert_allclose(result.hypervolume(corners), [50, 0.5], rtol=0.05)
    line = np.linspace([0, 1], [1, 0], 20)
    np.testing.assert_array_equal(result.igd({"small": line, "large": 10 * line}), result.igd([10 * line, line]))
    with pytest.raises(JemtoError, match="lacks 'large'"):
        result.hypervolume(corners.set_axis(["small", "big"]))

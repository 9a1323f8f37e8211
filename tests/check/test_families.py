"""A slice of the random families with planted answers. benchmarks/families.py runs thousands."""

import jax
import numpy as np
import pytest

from benchmarks.sets import disguises
from benchmarks.sets.planted import FAMILIES
from qnjax import Status

BY_NAME = {family.name: family for family in FAMILIES}
SEED = 7


def one_by_one(family, batch, dtype):
    """From Python, where all the families share a few compiled steps."""
    with jax.enable_x64(dtype == "float64"):
        batch = jax.tree.map(lambda rows: rows.astype(dtype), batch)
        lanes = (jax.tree.map(lambda rows, k=k: rows[k], batch) for k in range(len(batch.x0)))
        results = [jax.device_get(disguises.solve(family, lane)) for lane in lanes]
    return jax.tree.map(lambda *rows: np.stack(rows), *results)


def assert_right(family, batch, results):
    verdicts = disguises.verdicts(family, batch, results)
    assert not {"false success", "false failure"} & set(verdicts)
    assert np.mean(verdicts == "honest failure") <= max(0.005, 1 / len(verdicts))
    unit = batch.f_unit ** (2 if family.loss else 1)
    is_in_range = results.success & np.isfinite(results.fun)
    negligible = disguises.allowed_excess(family, results.x.dtype)
    assert np.all((results.edm / unit)[is_in_range] <= negligible)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("name", BY_NAME)
def test_verdicts_hold_in_any_units_and_after_a_restart_from_the_answer(name, dtype):
    family, batch = BY_NAME[name], disguises.instances(BY_NAME[name], SEED, 16)

    first = one_by_one(family, batch, dtype)

    assert_right(family, batch, first)
    if family.expected != Status.UNBOUNDED:
        assert_right(family, batch, one_by_one(family, batch._replace(x0=first.x), dtype))


@pytest.mark.parametrize("name", ["portfolios", "outliers", "counts, with bounds"])
def test_a_batch_of_each_method_is_right_and_a_warm_start_costs_no_more(name):
    family, batch = BY_NAME[name], disguises.instances(BY_NAME[name], SEED, 500)

    results = disguises.solver(family, "float32")(batch)

    assert_right(family, batch, results)
    cold, *warm = (np.median(results.nfev[batch.start_kind == kind]) for kind in range(3))
    assert max(warm) <= cold


@pytest.mark.parametrize(
    ("dtype", "lanes", "share"),
    [("float32", [1229, 1838, 2211, 3774], 0.9), ("float64", [2139, 3076], 0.6)],
)
def test_rare_geometric_programs_are_solved(dtype, lanes, share):
    """In float32, three regain feasibility at ever lower f, and the last starts with a size that
    is 10⁵ times too small. None is infeasible. In float64 they start at their answer, and rounding
    turns about one run in six into a failure there. So each start is moved by a few roundings."""
    family, copies = BY_NAME["geometric programs"], np.repeat(lanes, 20)
    batch = jax.tree.map(lambda rows: rows[copies], disguises.instances(family, 11, 4000))
    jitter = 4 * np.finfo(dtype).eps * np.random.default_rng(0).normal(size=batch.x0.shape)
    batch = batch._replace(x0=batch.x0 * (1 + jitter))

    results = one_by_one(family, batch, dtype)

    verdicts = disguises.verdicts(family, batch, results).reshape(len(lanes), -1)
    assert "false success" not in verdicts and Status.INFEASIBLE not in results.status
    assert np.all(np.mean(verdicts == "right", axis=1) >= share)


def test_the_judge_tells_a_wrong_point_and_a_wrong_status():
    family, batch = BY_NAME["portfolios"], disguises.instances(BY_NAME["portfolios"], SEED, 4)
    results = one_by_one(family, batch, "float64")
    moved = results.x + np.array([0, 0, 0.01, 0.01])[:, None] * batch.x_unit
    status = np.array([Status.SUCCESS, Status.BLOCKED] * 2)

    verdicts = disguises.verdicts(
        family, batch, results._replace(x=moved, status=status, success=status == 0)
    )

    assert verdicts.tolist() == ["right", "false failure", "false success", "honest failure"]

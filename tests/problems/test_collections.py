import numpy as np
import pytest

import problems
from problems._tables import TABLES, printed_rows, printed_total

SHAREEF, ABDULLAH, SUN = TABLES


def find(collection, name):
    return next(problem for problem in problems.collection(collection) if problem.name == name)


@pytest.mark.parametrize(
    ("name", "length"), [(SHAREEF, 28), (ABDULLAH, 41), (SUN, 22), ("mgh", 35), ("multistep", 100)]
)
def test_a_collection_has_distinct_well_formed_rows(name, length):
    rows = problems.collection(name)

    assert len(rows) == len({(row.name, row.n) for row in rows}) == length
    assert all(row.x0.shape == (row.n,) and row.x0.dtype == np.float64 for row in rows)


def test_mgh_is_in_the_published_order():
    numbers = [int(problem.source.split()[-1]) for problem in problems.collection("mgh")]

    assert numbers == list(range(1, 36))


def test_each_paper_keeps_its_own_start():
    assert find(ABDULLAH, "beale").x0.tolist() == [0, 0]
    assert find(SUN, "beale").x0.tolist() == [1, 1]
    assert set(find(ABDULLAH, "dixon").x0) == {-1}
    assert set(find(SUN, "dixon").x0) == {-2}


def test_multistep_pairs_each_start_with_a_far_one():
    rows = problems.collection("multistep")

    assert len({row.name for row in rows[::2]}) == 26
    for near, far in zip(rows[::2], rows[1::2], strict=True):
        assert far.fun is near.fun
        np.testing.assert_array_equal(far.x0, 10 if near.name == "watson" else 10 * near.x0)


@pytest.mark.parametrize(
    ("name", "method", "printed"),
    [(SHAREEF, (795, 2051), (671, 1748)), (ABDULLAH, (2058, 2314), (2007, 2251))],
)
def test_the_rows_add_up_as_the_printed_totals_say(name, method, printed):
    rows, total = printed_rows(name), printed_total(name)

    assert sum(row.bfgs_iterations or 0 for row in rows) == total.bfgs_iterations
    assert sum(row.bfgs_evaluations or 0 for row in rows) == total.bfgs_evaluations
    assert (sum(row.iterations for row in rows), sum(row.evaluations for row in rows)) == method
    assert (total.iterations, total.evaluations) == printed


def test_sun_ends_at_the_minimum_of_each_matching_problem():
    for row, problem in zip(printed_rows(SUN), problems.collection(SUN), strict=True):
        assert row.f_final == pytest.approx(problem.f_min, rel=1e-7, abs=1e-10)
    assert printed_total(SUN) is None


def test_an_unknown_collection_gets_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'sun-1994'"):
        problems.collection("sun")

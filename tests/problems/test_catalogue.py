import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import problems


def test_a_name_ignores_case_and_separators():
    assert problems.get("Helical_Valley").name == "helical-valley"


@pytest.mark.parametrize(
    ("name", "message"),
    [("rosenbrok", "Did you mean 'rosenbrock'"), ("kowa", "kowalik"), ("zzz", "Choose from bard")],
)
def test_an_unknown_name_gets_the_nearest(name, message):
    with pytest.raises(ValueError, match=message):
        problems.get(name)


@pytest.mark.parametrize(
    ("name", "n", "sizes"),
    [
        ("wood", 6, "n = 4, 8, 12, ..."),
        ("wood", 0, "n = 4, 8, 12, ..."),
        ("bard", 4, "n = 3"),
        ("watson", 32, "n = 2, 3, 4, ..., 31"),
    ],
)
def test_a_wrong_size_gets_the_allowed_ones(name, n, sizes):
    with pytest.raises(ValueError, match=f"n={n} is not a size") as error:
        problems.get(name, n)

    assert sizes in str(error.value)


@pytest.mark.parametrize(("name", "n"), [("wood", 4.0), ("penalty-1", True), (3, None)])
def test_wrong_types_are_refused(name, n):
    with pytest.raises(TypeError, match="is not a"):
        problems.get(name, n)


@pytest.mark.parametrize("shape", [(2,), (1, 3)])
def test_fun_refuses_a_wrong_shape(shape):
    with pytest.raises(ValueError, match="takes a vector with n = 3"):
        problems.get("bard").fun(np.ones(shape))


def test_fun_takes_integers():
    assert problems.get("bard").fun([1, 1, 1]) == pytest.approx(41.6817)


def test_an_unknown_minimum_is_none():
    assert problems.get("penalty-2", 7).f_min is None


def test_each_call_has_its_own_start_but_the_same_function():
    first = problems.get("wood")
    first.x0[:] = 0

    assert problems.get("wood").x0.tolist() == [-3, -1, -3, -1]
    assert problems.get("wood", 8).fun is first.fun


def test_importing_leaves_qnjax_alone():
    code = "import sys, problems; sys.exit('qnjax' in sys.modules)"

    assert (
        subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0
    )

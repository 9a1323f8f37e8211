import numpy as np
import pytest

from examples.two_processes import launch, main

STATED_SECONDS = 60  # docs/batches.md promises this


def test_two_processes_give_the_answer_of_one():
    first, second, alone = main(count=101).values()

    assert first == second
    assert first["devices"] == 2 * alone["devices"]
    assert first["counts"] == alone["counts"]
    assert sum(first["counts"]) == 101
    # Each variable is at the lowest root of the derivative, 2x³ − 16x + 2.5.
    np.testing.assert_allclose(first["x"], np.roots([2, 0, -16, 2.5]).min(), rtol=1e-6)
    assert first["best"] == pytest.approx(alone["best"], rel=1e-12)


@pytest.mark.parametrize("victim", [0, 1], ids=["coordinator", "other"])
def test_when_one_dies_the_other_fails_and_does_not_hang(victim):
    workers = launch(count=100_000)
    try:
        for worker in workers:
            assert any("has joined" in line for line in worker.stdout)
        workers[victim].kill()

        assert workers[1 - victim].wait(timeout=STATED_SECONDS) != 0
        assert "best" not in workers[1 - victim].stdout.read()
    finally:
        for worker in workers:
            worker.kill()
            worker.communicate()

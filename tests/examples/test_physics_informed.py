import jax

from examples.physics_informed import main


def test_network_matches_the_exact_solution_once_it_is_finished(tmp_path):
    with jax.numpy_dtype_promotion("standard"):
        errors = main(tmp_path / "plot.png", steps=1000)

    assert errors["then self-scaled-broyden"] < 1e-4
    assert errors["then self-scaled-broyden"] < errors["then optax.lbfgs"] < errors["Adam"]
    assert (tmp_path / "plot.png").stat().st_size > 0

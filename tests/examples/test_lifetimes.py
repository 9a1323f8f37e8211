import jax
import xarray as xr

from examples.lifetimes import fit_image, main, simulate


def test_the_errors_cover_the_truth_and_dasks_chunks_give_the_same_maps(tmp_path):
    with jax.enable_x64(False):
        answer = main(tmp_path / "maps.png", side=40)
    lazy = fit_image(simulate(40)[0].chunk(x=20, y=20))

    assert answer["failed"] == 0 and abs(answer["covered"] - 0.683) < 0.04
    assert (tmp_path / "maps.png").read_bytes().startswith(b"\x89PNG")
    assert lazy["lifetime"].chunks is not None
    maps = lazy[["lifetime"]].compute()
    xr.testing.assert_allclose(maps, answer["maps"][["lifetime"]], rtol=1e-6)

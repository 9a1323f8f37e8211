from examples.exact_and_differenced import main


def test_differences_reach_the_same_minimum_for_more_evaluations(tmp_path):
    report = main(tmp_path / "paths.png")

    (exact, exact_error), (differenced, differenced_error) = report.values()
    assert exact.fun < 1e-10 and differenced.fun < 1e-10
    assert differenced.nfev > 3 * exact.nfev
    assert exact_error < 1e-12 < differenced_error < 1e-5
    assert (tmp_path / "paths.png").exists()

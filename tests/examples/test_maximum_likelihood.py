import pytest
from numpy.testing import assert_allclose

from examples.maximum_likelihood import PREDICTORS, main


def test_estimates_and_errors_match_statsmodels_on_its_own_copy_of_the_data():
    sm = pytest.importorskip("statsmodels.api")
    table = sm.datasets.anes96.load_pandas().data
    expected = sm.Logit(table["vote"], sm.add_constant(table[list(PREDICTORS)])).fit(disp=False)

    estimates, errors = main()

    assert_allclose(estimates, expected.params, rtol=1e-4)
    assert_allclose(errors, expected.bse, rtol=1e-5)

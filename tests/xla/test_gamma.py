import jax
import numpy as np
import pytest
import scipy.special

from qnjax._xla import gamma

FORMS = [(gamma.log_gamma, scipy.special.gammaln), (gamma.digamma, scipy.special.digamma)]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("form", "exact"), FORMS)
def test_they_match_scipy(form, exact, dtype):
    positive = np.r_[np.logspace(-30, 30, 2000), np.linspace(0.1, 9, 2000)].astype(dtype)
    edges = np.array([0, -0.0, -1, -7, np.inf, np.nan], dtype)
    # SciPy loses digits near the poles.
    moderate, negative = positive[2000:], -np.arange(0.125, 9, 0.25, dtype)

    for x in (positive, moderate, np.r_[negative, moderate, edges]):
        allowed = (20 if x.min() > 0 else 40) * np.finfo(dtype).eps
        np.testing.assert_allclose(jax.jit(form)(x), exact(x.astype(float)), allowed, allowed)

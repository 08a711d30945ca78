import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax, softmax
from sklearn.linear_model import LogisticRegression

from sc_droplasso._components.calibration import Labelled, fit_weights, log_losses


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-10)])
@given(st.integers(2, 20), st.integers(1, 50), st.sampled_from([0.1, 3, 100]))
def test_losses_and_probabilities_match_scipy(dtype, tolerance, n_classes, n_cells, size):
    rng = np.random.default_rng(n_cells)
    exact, codes = size * rng.standard_normal((n_classes, n_cells)), rng.integers(n_classes, size=n_cells)
    losses = -log_softmax(exact, axis=0)[codes, np.arange(n_cells)]
    logits = exact.astype(dtype, order="CF"[n_cells % 2])
    np.testing.assert_allclose(log_losses(logits, codes), losses, rtol=0, atol=tolerance * max(size, 1))
    np.testing.assert_allclose(logits, softmax(exact, axis=0), rtol=0, atol=tolerance)


def test_the_weights_of_two_classes_are_a_logistic_regression_that_stops_at_zero():
    rng = np.random.default_rng(0)
    odds = rng.standard_normal((3, 20_000)) * [[1], [10], [1]]
    y = (np.array([1.5, 0.05, -1]) @ odds + rng.logistic(size=20_000) > 0).astype(int)
    found = fit_weights([np.array([0 * each, each]) for each in odds], Labelled(y, np.full(len(y), 1 / len(y))))
    wanted = LogisticRegression(fit_intercept=False).fit(odds[:2].T, y).coef_[0]
    np.testing.assert_allclose(found, [*wanted, 0], rtol=5e-3)

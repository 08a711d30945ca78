import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import log_softmax, softmax

from sc_droplasso._components.calibration import log_losses, mixture_terms


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-5), (np.float64, 1e-10)])
@given(st.integers(1, 3), st.integers(2, 20), st.integers(1, 50), st.sampled_from([0.1, 3, 100]))
def test_losses_and_moments_match_scipy(dtype, tolerance, n_sets, n_classes, n_cells, size):
    rng = np.random.default_rng(n_cells)
    sets = (size * rng.standard_normal((n_sets, n_classes, n_cells))).astype(dtype)
    codes, weight = rng.integers(n_classes, size=n_cells), rng.dirichlet(np.ones(n_cells))
    shares, exact, unit = rng.random(n_sets), sets.astype(float), max(size, 1)
    mixed = np.tensordot(shares, exact, 1)
    chances, losses = softmax(mixed, axis=0), -log_softmax(mixed, axis=0)[codes, np.arange(n_cells)]

    logits = mixed.astype(dtype, order="CF"[n_cells % 2])
    np.testing.assert_allclose(log_losses(logits, codes), losses, rtol=0, atol=tolerance * unit)
    np.testing.assert_allclose(logits, chances, rtol=0, atol=tolerance)

    means = np.einsum("kn,skn->sn", chances, exact)
    second = np.einsum("n,kn,skn,tkn->st", weight, chances, exact, exact)
    wanted = weight @ losses, means @ weight, second, (means * weight) @ means.T
    for found, right, power in zip(mixture_terms(sets, shares, codes, weight), wanted, (1, 1, 2, 2), strict=True):
        np.testing.assert_allclose(found, right, rtol=0, atol=tolerance * (3 * unit) ** power)

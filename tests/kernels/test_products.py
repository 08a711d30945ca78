import numpy as np
import pytest
from scipy import sparse

from sc_droplasso._components.profiles import log_counts
from sc_droplasso._kernels.products import multiply


@pytest.mark.parametrize("n_outputs", [0, 1, 16, 17, 32, 33, 70])
def test_products_agree_with_numpy_whatever_the_other_columns_hold(n_outputs):
    rng = np.random.default_rng(n_outputs)
    values = rng.poisson(0.7, (20, 50)).astype(np.float32)
    values[0] = 1
    values[1] = 0
    columns, others = np.split(rng.permutation(50), [30])
    values[:, others[:2]] = [np.nan, np.inf]
    table = rng.standard_normal((30, n_outputs))
    scale = rng.uniform(0.5, 2, 30)
    found = multiply(sparse.csr_array(values), columns, table, scale)
    scaled = values[:, columns] * scale
    np.testing.assert_allclose(found.products, scaled @ table, atol=1e-12)
    np.testing.assert_allclose(found.squares, np.sum(scaled**2, axis=1))
    np.testing.assert_array_equal(found.n_detected, np.count_nonzero(scaled, axis=1))


def test_log_counts_agree_with_numpy():
    rng = np.random.default_rng(0)
    roots = rng.lognormal(0, 3, (30, 400)).astype(np.float32) * (rng.random((30, 400)) < 0.5)
    mask = rng.random(400) < 0.7
    typical = roots[:, mask].sum(axis=1, dtype=float) / np.count_nonzero(roots[:, mask], axis=1)
    found = log_counts(sparse.csr_array(roots), typical).toarray()
    np.testing.assert_allclose(found, np.log1p(2 * (roots / typical[:, None]) ** 2), rtol=1e-6, atol=2e-7)

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import sc_droplasso as sdl


def test_it_follows_the_stated_laws():
    adata = sdl.datasets.simulate(40_000, n_genes=20, keep_prob=0.6)
    clean, weight = adata.layers["clean"], adata.var["true_weight"].to_numpy()
    np.testing.assert_allclose([np.mean(clean == k) for k in range(5)], stats.poisson.pmf(range(5), 1), atol=0.006)
    both_zero = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).cdf([stats.norm.ppf(np.exp(-1))] * 2)
    assert np.mean((clean[:, 0] == 0) & (clean[:, 1] == 0)) == pytest.approx(both_zero, abs=0.006)
    assert np.all((clean == adata.X) | (adata.X == 0))
    assert np.mean(adata.X[clean > 0] > 0) == pytest.approx(0.6, abs=0.003)
    assert weight.tolist() == [0.05] * 10 + [0] * 10
    residual = (adata.obs["label"] == "1").to_numpy() - expit(clean @ weight)
    np.testing.assert_allclose([residual.mean(), residual @ (clean @ weight) / len(residual)], 0, atol=0.008)


def test_the_seed_decides():
    np.testing.assert_array_equal(sdl.datasets.simulate(rng=3).X, sdl.datasets.simulate(rng=3).X)
    assert not np.array_equal(sdl.datasets.simulate(rng=3).X, sdl.datasets.simulate(rng=4).X)

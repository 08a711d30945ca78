import numpy as np
import pytest
from scipy.special import expit
from support import QUICK, accuracy, small_problem

import sc_droplasso as sdl
from sc_droplasso._kernels import lanes
from sc_droplasso._kernels.csr import as_csr, as_rows
from sc_droplasso._solver import sgd


def masks_of(key, n_draws, keep_prob):
    """The kernel's masks, from its hash run as plain Python."""

    def mix(key, more):
        with np.errstate(over="ignore"):
            return lanes.mix(key, np.asarray(more, np.uint64))

    draws = mix(mix(key, np.arange(n_draws))[:, None], np.arange(len(keep_prob)))
    return (draws >> np.uint64(11)) * 2.0**-53 < keep_prob


@pytest.mark.parametrize("square", [False, True])
@pytest.mark.parametrize("batch_size", [1, 7, 80])
@pytest.mark.parametrize("positive", [False, True])
def test_lazy_shrinking_is_the_dense_algorithm(square, batch_size, positive):
    X, labels, values = small_problem()
    rng, y = np.random.default_rng(0), values if square else labels * 1.0
    X[rng.random(X.shape) < 0.6] = 0
    keep_prob, threshold, key = np.linspace(0.3, 1, 7), np.linspace(0, 0.2, 7), np.uint64(5)
    order, steps = rng.permutation(80), 0.05 / np.sqrt(1 + np.arange(-(-80 // batch_size)))
    start = rng.random(7) * 0.1

    weights, intercept, noisy = start.copy(), 0.1, X[order] * masks_of(key, 80, keep_prob) / keep_prob
    for number, step in enumerate(steps):
        batch = slice(number * batch_size, (number + 1) * batch_size)
        scores = noisy[batch] @ weights + intercept
        residuals = (scores if square else expit(scores)) - y[order][batch]
        weights, intercept = (
            weights - step * residuals @ noisy[batch] / len(residuals),
            intercept - step * residuals.mean(),
        )
        weights = np.sign(weights) * np.maximum(np.abs(weights) - step * threshold, 0)
        weights = np.maximum(weights, 0) if positive else weights

    factor = np.inf if positive else 1.0
    problem = sgd.Pass(as_rows(as_csr(X)), y, keep_prob, np.arange(len(keep_prob)), threshold, square, 1.0, factor)
    found = sgd.run_pass(problem, order, steps, batch_size, key, start, 0.1, np.empty(len(y)), np.zeros(len(start)))
    assert found == pytest.approx(intercept, abs=1e-12)
    np.testing.assert_allclose(start, weights, rtol=0, atol=1e-12)
    assert weights.any()


def test_masks_keep_genes_independently_at_their_rate():
    keep_prob = np.array([0.1, 0.5, 0.9])
    masks = masks_of(np.uint64(1), 100_000, keep_prob)
    np.testing.assert_allclose(masks.mean(axis=0), keep_prob, atol=0.005)
    np.testing.assert_allclose(np.corrcoef(np.hstack([masks[1:], masks[:-1]]).T), np.eye(6), atol=0.012)


def test_the_schedules_are_the_papers_and_the_r_packages():
    paper = sgd.step_sizes(sdl.SGDSolver(schedule="paper"), 0.5, 0.1, 2, 10, 3)
    np.testing.assert_allclose(paper, 0.5 / (1 + 0.05 * np.array([7, 8, 9])))
    np.testing.assert_allclose(sgd.step_sizes(sdl.SGDSolver(schedule="r", decay=2), 0.5, 0.1, 2, 10, 3), 0.1)


@pytest.mark.parametrize("estimator", [sdl.DropLassoClassifier, sdl.DropLassoRegressor])
@pytest.mark.parametrize("unit", [1, 100])
def test_untuned_it_ends_near_the_exact_optimum(estimator, unit):
    adata = sdl.datasets.simulate(300, n_genes=40, n_informative=5, effect=0.5)
    X, y, weight = adata.X * unit, (adata.obs["label"] == "1").to_numpy(int), 1.0 + np.arange(300) % 3
    exact = estimator(0.01 * unit).fit(X, y, weight).coef_
    found = estimator(0.01 * unit, solver="sgd").fit(X, y, weight).coef_
    assert np.linalg.norm(found - exact) < 0.04 * np.linalg.norm(exact)


def test_the_seed_and_the_start_are_honoured():
    X, y, _ = small_problem()

    def fit(**settings):
        return sdl.DropLassoClassifier(solver=sdl.SGDSolver(n_passes=3, **settings)).fit(X, y).coef_[0]

    np.testing.assert_array_equal(fit(rng=1), fit(rng=1))
    assert not np.allclose(fit(rng=1), fit(rng=2))
    np.testing.assert_allclose(fit(step=1e-12, start=np.arange(7) / 10), np.arange(7) / 10, atol=1e-8)


@pytest.mark.parametrize("estimator", [sdl.DropLassoClassifier, sdl.DropLassoRegressor])
def test_divergence_is_an_error(estimator):
    X, y, _ = small_problem()
    with pytest.raises(ValueError, match=r"diverged.*`step`"):
        estimator(solver=sdl.SGDSolver(step=1e4, n_passes=5, schedule="r")).fit(X, y)


def test_through_fit(adata):
    sdl.tl.fit(adata, "type", solver=sdl.SGDSolver(n_passes=100), **QUICK)
    assert accuracy(adata, "droplasso_cv_label") > 0.95
    assert adata.uns["droplasso"]["params"]["solver"] == "sgd"


def test_options_that_it_cannot_honour_are_refused(adata):
    with pytest.raises(ValueError, match="max_genes"):
        sdl.tl.fit(adata, "type", solver="sgd", max_genes=10)
    with pytest.raises(ValueError, match="tol"):
        sdl.DropLassoClassifier(solver="sgd", tol=1e-3).fit(adata.X, adata.obs["type"])

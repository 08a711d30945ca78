import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit
from support import enumerated

import sc_droplasso as sdl
from sc_droplasso._kernels.csr import as_csr
from sc_droplasso._solver import subproblem
from sc_droplasso._solver.problem import FLOAT64_ACCURACY, Design, Objective, Point, Request, Response
from sc_droplasso._solver.quadrature import choose_rule
from sc_droplasso._solver.subproblem import Subproblem


def evaluate(X, y, weights, intercept, keep_prob, family="binomial", accuracy=FLOAT64_ACCURACY, cell_weight=None):
    n_cells, n_genes = X.shape
    weight = np.full(n_cells, 1 / n_cells) if cell_weight is None else cell_weight
    response = Response(np.arange(n_cells), np.asarray(y, float), weight)
    objective = Objective(family, np.full(n_genes, keep_prob, float), np.ones(n_genes))
    point = Point(np.arange(n_genes), np.asarray(weights, float), float(intercept)).pruned()
    sums = Subproblem(Design.of(as_csr(X)), response, objective).answer(Request(point, accuracy, all_genes=True))
    return sums.loss, sums.all_gradient, sums.intercept_gradient


def assert_agree(found, wanted, atol):
    np.testing.assert_allclose(np.hstack(found), np.hstack(wanted), rtol=0, atol=atol)


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
@pytest.mark.parametrize("keep_prob", [0.05, 0.2, 0.5, 0.9, 0.999, 1.0])
@pytest.mark.parametrize("size", [0.01, 1, 40])
def test_loss_and_gradient_match_enumeration(family, keep_prob, size):
    rng = np.random.default_rng(0)
    X, y, weights = rng.poisson(1.5, (20, 12)) * 1.0, rng.integers(2, size=20), size * rng.standard_normal(12)
    weights[3] = 0
    assert size < 40 or np.abs(X @ weights).max() > 100
    problem = X, y, weights, 0.3 * size, keep_prob, family
    assert_agree(evaluate(*problem), enumerated(*problem), 1e-8)


@given(st.integers(0, 10**6), st.integers(1, 10), st.floats(-2, 1.5), st.floats(-30, 30))
def test_any_small_problem_matches_enumeration(seed, n_genes, log_size, intercept):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((6, n_genes)) * (rng.random((6, n_genes)) < 0.7)
    keep_prob = np.minimum(rng.uniform(0.05, 1.2, n_genes), 1)
    problem = X, rng.integers(2, size=6), 10**log_size * rng.standard_normal(n_genes), intercept, keep_prob
    assert_agree(evaluate(*problem), enumerated(*problem), 1e-9)


@pytest.mark.parametrize("accuracy", [1e-4, 1e-6])
@pytest.mark.parametrize("keep_prob", [0.1, 0.5, 0.9])
def test_float32_keeps_the_accuracy_that_it_is_asked_for(accuracy, keep_prob):
    rng = np.random.default_rng(1)
    problem = rng.random((200, 12)), rng.integers(2, size=200), rng.standard_normal(12), -3.0, keep_prob
    assert_agree(evaluate(*problem, accuracy=accuracy), enumerated(*problem), 3 * accuracy)


@pytest.mark.parametrize("n_genes", [15, 16, 17, 100, 1000])
@pytest.mark.parametrize(("term", "keep_prob"), [(0.05, 0.5), (0.8, 0.3), (np.pi, 0.5)])
def test_many_equal_terms_follow_the_binomial_law(n_genes, term, keep_prob):
    intercept = 1 - term * keep_prob * n_genes
    kept, weights = np.arange(n_genes + 1), np.full(n_genes, term * keep_prob)
    scores = intercept + term * kept
    loss, gradient, _ = evaluate(np.ones((1, n_genes)), [0], weights, intercept, keep_prob)
    assert loss == pytest.approx(stats.binom.pmf(kept, n_genes, keep_prob) @ np.logaddexp(0, scores), abs=1e-8)
    np.testing.assert_allclose(gradient, stats.binom.pmf(kept - 1, n_genes - 1, keep_prob) @ expit(scores), atol=1e-8)


def test_a_factor_of_phi_may_be_zero():
    # For one term a and no intercept the period is a + digits, so this a puts t a = pi on a node.
    digits = np.log(2 / FLOAT64_ACCURACY)
    for node in range(1, 6):
        problem = np.ones((1, 1)), [1], np.array([digits / (2 * node) / 2]), 0.0, 0.5
        assert_agree(evaluate(*problem), enumerated(*problem), 1e-10)


@pytest.mark.parametrize("keep_prob", [0.05, 0.3, 0.5, 0.9])
@pytest.mark.parametrize("accuracy", [1e-4, 1e-5, 1e-9, 1e-12])
def test_the_series_holds_for_the_largest_terms_that_it_takes(keep_prob, accuracy):
    term = 0.999 * choose_rule(keep_prob, accuracy).small
    for n_genes, intercept in itertools.product([1, 3, 10], [-2.0, -0.3, 0.0, 1.0]):
        problem = np.ones((1, n_genes)), [1], np.full(n_genes, term * keep_prob), intercept, keep_prob
        assert_agree(evaluate(*problem, accuracy=accuracy), enumerated(*problem), 3 * accuracy)


@pytest.mark.parametrize("keep_prob", [0.05, 0.3, 0.5, 0.9])
@pytest.mark.parametrize("accuracy", [1e-4, 1e-5, 1e-9, 1e-12])
def test_the_short_series_holds_for_any_number_of_slight_terms(keep_prob, accuracy, monkeypatch):
    # Hundreds of equal terms all round the same way, which in float32 would hide the error of the series.
    monkeypatch.setattr(subproblem, "precision_for", lambda _: np.dtype(np.float64))
    term = 0.999 * choose_rule(keep_prob, accuracy).slight
    for n_genes, mean in itertools.product([1, 3, 30, 300], [-2.0, -0.3, 0.0, 1.0]):
        intercept, kept = mean - term * keep_prob * n_genes, np.arange(n_genes + 1)
        problem = np.ones((1, n_genes)), [0], np.full(n_genes, term * keep_prob), intercept, keep_prob
        (loss, gradient, _), scores = evaluate(*problem, accuracy=accuracy), intercept + term * kept
        wanted_loss = stats.binom.pmf(kept, n_genes, keep_prob) @ np.logaddexp(0, scores)
        wanted_gradient = stats.binom.pmf(kept - 1, n_genes - 1, keep_prob) @ expit(scores)
        assert_agree((loss, gradient), (wanted_loss, np.full(n_genes, wanted_gradient)), 3 * accuracy)


def test_extreme_cells_do_not_disturb_the_others_of_their_batch():
    rng = np.random.default_rng(5)
    X, y, weights = rng.random((20, 8)), rng.integers(2, size=20), 0.1 * rng.standard_normal(8)
    X[3], X[7] = 1e7 * X[3], 1e4 * X[7] * (weights > 0)
    ordinary = (X.max(axis=1) < 1) / 18
    found = evaluate(X, y, weights, 0.2, 0.5, cell_weight=ordinary)
    assert_agree(found, enumerated(X, y, weights, 0.2, 0.5, sample_weight=ordinary), 1e-9)


@pytest.mark.parametrize("size", [1e3, 1e6, 1e12])
def test_unnormalised_scores_stay_right(size):
    rng = np.random.default_rng(2)
    X, y, weights = size * rng.random((5, 8)), rng.integers(2, size=5), rng.standard_normal(8)
    assert sdl.expected_loss(X, y, weights, 1.0) == pytest.approx(enumerated(X, y, weights, 1.0, 0.5)[0], rel=1e-6)


def test_property_1_the_square_loss_is_a_weighted_ridge():
    rng = np.random.default_rng(3)
    X, y, weights, keep_prob = rng.poisson(2, (30, 50)), rng.standard_normal(30), rng.standard_normal(50), 0.3
    ridge = (1 - keep_prob) / (2 * keep_prob) * np.mean(X**2, axis=0) @ weights**2
    found = sdl.expected_loss(X, y, weights, 0.5, family="gaussian", keep_prob=keep_prob)
    assert found == pytest.approx(np.mean((y - X @ weights - 0.5) ** 2) / 2 + ridge, rel=1e-13)


def test_property_2_the_logistic_loss_nears_an_adaptive_ridge():
    """The error is of the order of 1 - p, like the ridge itself. Their ratio falls with the size of the terms."""
    rng = np.random.default_rng(4)
    X, y, direction = rng.poisson(1, (50, 200)), rng.integers(2, size=50), rng.standard_normal(200)

    def error_and_ridge(keep_prob, size):
        weights = size * direction
        chance = expit(X @ weights)
        ridge = (1 - keep_prob) / (2 * keep_prob) * np.mean(chance * (1 - chance) * (X**2 @ weights**2))
        plain = np.mean(np.logaddexp(0, X @ weights) - y * (X @ weights))
        return abs(sdl.expected_loss(X, y, weights, keep_prob=keep_prob) - plain - ridge), ridge

    errors, ridges = np.transpose([error_and_ridge(keep_prob, 0.05) for keep_prob in (0.5, 0.99, 0.999, 0.9999)])
    assert np.all(errors[1:] < errors[:-1] / 5)
    assert errors[-1] < 0.01 * ridges[-1]
    small_error, small_ridge = error_and_ridge(0.9999, 0.005)
    assert small_error / small_ridge < errors[-1] / ridges[-1] / 5

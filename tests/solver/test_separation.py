import numpy as np
import pytest
from scipy import optimize, sparse
from support import QUICK, accuracy, coef, dense, enumerated, generic_optimum, small_problem

import sc_droplasso as sdl

FORCED = np.array([0, 0, 1, 1, 1, 1, 1.0])


def with_ridge(X, y, alpha, keep_prob, ridged):
    """The documented objective, minimised by a generic solver."""
    strength, threshold = 0.01 * np.mean(X**2, axis=0) * np.isin(np.arange(7), ridged), alpha * FORCED

    def objective(parts):
        weights = parts[:7] - parts[7:14]
        loss, gradient, shift = enumerated(X, y, weights, parts[14], keep_prob)
        gradient = gradient + strength * weights
        value = loss + strength @ weights**2 / 2 + threshold @ (parts[:7] + parts[7:14])
        return value, np.concatenate([threshold + gradient, threshold - gradient, [shift]])

    bounds, settings = [(0, None)] * 14 + [(None, None)], {"ftol": 0, "gtol": 1e-11}
    parts = optimize.minimize(objective, np.zeros(15), jac=True, bounds=bounds, options=settings).x
    return parts[:7] - parts[7:14]


def classifier(X, y, keep_prob, **options):
    return sdl.DropLassoClassifier(0.02, keep_prob=keep_prob, penalty_factor=FORCED, **options).fit(X, y).coef_[0]


@pytest.mark.parametrize("keep_prob", [0.5, 1])
@pytest.mark.parametrize("side", [False, True])
def test_a_gene_that_one_side_never_shows_gets_the_ridge_alone(keep_prob, side):
    X, y, _ = small_problem()
    X[y == side, 0] = 0
    wanted = with_ridge(X, y, 0.02, keep_prob, [0])
    assert 0.5 < abs(wanted[0]) < 4
    np.testing.assert_allclose(classifier(X, y, keep_prob), wanted, atol=1e-5)
    np.testing.assert_allclose(classifier(X, y, keep_prob, solver="sgd"), wanted, atol=0.05)
    path = sdl.droplasso_path(X, y, keep_prob=keep_prob, alphas=[0.1, 0.05, 0.02], penalty_factor=FORCED, tol=1e-7)
    np.testing.assert_allclose(path.coefs[:, -1], wanted, atol=1e-5)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("keep_prob", [0.5, 1])
def test_one_cell_on_the_other_side_leaves_the_plain_optimum(keep_prob, positive):
    X, y, _ = small_problem()
    X[~y, 0] = 0
    X[np.argmin(y), 0] = 1
    wanted, _ = generic_optimum(X, y, 0.02, keep_prob, penalty=FORCED, positive=positive)
    np.testing.assert_allclose(classifier(X, y, keep_prob, positive=positive), wanted, atol=1e-5)


@pytest.mark.parametrize(("keep_prob", "ridged"), [(1, [0, 1]), (0.5, [])])
def test_genes_separate_together_only_without_dropout(keep_prob, ridged):
    X, *_ = small_problem()
    X[:, :2] += 0.5
    y = X[:, 0] - X[:, 1] > 0.3
    np.testing.assert_allclose(classifier(X, y, keep_prob), with_ridge(X, y, 0.02, keep_prob, ridged), atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [QUICK, {"alpha": 0.05}, {"max_genes": 12, **QUICK}, {"alpha": 0.05, "solver": sdl.ExactSolver(max_cells=90)}],
)
def test_a_forced_marker_has_moderate_weights_in_every_class(adata, options):
    values = dense(adata.X)
    values[adata.obs["type"] != "B", 0] = 0
    adata.X = sparse.csr_matrix(values, dtype=np.float32)
    sdl.tl.fit(adata, "type", penalty_factor=np.arange(300) > 0, n_jobs=1, **options)
    weights = coef(adata).loc["GENE0"] * [1, -1, -1]
    assert weights.between(0.05, 1).all()
    assert accuracy(adata) == 1

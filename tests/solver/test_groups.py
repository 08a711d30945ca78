"""Genes that are dropped together, against the enumeration of the groups' masks."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    QUICK,
    accuracy,
    coef,
    dense,
    enumerated,
    generic_optimum,
    log_normalised,
    small_problem,
    toy,
    with_matrix,
)

import sc_droplasso as sdl
from sc_droplasso import _checks
from sc_droplasso._chunks import opening
from sc_droplasso._kernels.csr import as_csr
from sc_droplasso._solver.problem import FLOAT64_ACCURACY, Design, Objective, Point, Request, Response
from sc_droplasso._solver.subproblem import Subproblem

GROUPS = ["a", "b", "a", None, "a", "b", None]
ESTIMATORS = {"binomial": sdl.DropLassoClassifier, "gaussian": sdl.DropLassoRegressor}


def problem(family):
    X, labels, values = small_problem()
    return X, labels if family == "binomial" else values


@given(st.integers(0, 10**6), st.sampled_from(["binomial", "gaussian"]), st.floats(-2, 1), st.booleans())
def test_loss_and_gradient_match_enumeration(seed, family, log_size, by_group):
    rng = np.random.default_rng(seed)
    X, y = rng.standard_normal((20, 9)) * (rng.random((20, 9)) < 0.6), rng.integers(2, size=20)
    numbers = rng.integers(4, size=9)
    groups = [None if number == 3 else "abc"[number] for number in numbers]
    keep = np.array([0.2, 0.6, 1.0, 0.5])[numbers] if by_group else np.full(9, 0.4)
    weights = 10**log_size * rng.standard_normal(9) * (rng.random(9) < 0.6)  # Zeros need the conditional residual.
    wanted = enumerated(X, y, weights, 0.4, keep, family, groups=groups)

    objective = Objective(family, keep, np.ones(9), groups=_checks.dropout_groups(groups, [keep]))
    cells = Subproblem(Design.of(as_csr(X)), Response(np.arange(20), y * 1.0, np.full(20, 1 / 20)), objective)
    found = cells.answer(Request(Point(np.arange(9), weights, 0.4).pruned(), FLOAT64_ACCURACY, all_genes=True))
    np.testing.assert_allclose(
        [found.loss, *found.all_gradient, found.intercept_gradient], np.hstack(wanted), atol=1e-9
    )
    loss = sdl.expected_loss(X, y, weights, 0.4, family=family, keep_prob=keep, dropout_groups=groups)
    assert loss == pytest.approx(wanted[0], abs=1e-9)


@pytest.mark.parametrize("family", ESTIMATORS)
@pytest.mark.parametrize("alpha", [0, 0.02, 0.1])
def test_the_optimum_is_that_of_the_enumerated_objective(family, alpha):
    X, y = problem(family)
    wanted, intercept = generic_optimum(X, y, alpha, 0.5, family=family, groups=GROUPS)
    found = ESTIMATORS[family](alpha, dropout_groups=GROUPS).fit(X, y)
    np.testing.assert_allclose(np.append(found.coef_, found.intercept_), np.append(wanted, intercept), atol=1e-6)
    assert np.abs(ESTIMATORS[family](alpha).fit(X, y).coef_ - wanted).max() > 0.01
    assert found.n_iter_ < 20


@pytest.mark.parametrize("n_genes", [30, 300], ids=["Gram matrix", "factors"])
def test_the_square_loss_is_solved_in_a_few_steps_with_either_form_of_curvature(n_genes):
    rng, groups = np.random.default_rng(0), np.arange(n_genes) // 5
    X, y = rng.poisson(2, (60, n_genes)) * 1.0, rng.standard_normal(60)
    centred, blocks = X - X.mean(axis=0), X.T @ X * (groups[:, None] == groups)  # (1 - p) / p is 1.
    found = sdl.DropLassoRegressor(0, dropout_groups=groups).fit(X, y)
    np.testing.assert_allclose(found.coef_, np.linalg.solve(centred.T @ centred + blocks, centred.T @ y), atol=1e-8)
    assert found.n_iter_ <= 6


@pytest.mark.parametrize("family", ESTIMATORS)
def test_a_path_is_optimal_in_genes_that_its_shortlist_lacks(family, monkeypatch):
    monkeypatch.setattr("sc_droplasso._solver.path._SPARE", 1)
    X, y = problem(family)
    path = sdl.droplasso_path(X, y, family=family, alphas=6, dropout_groups=GROUPS, tol=1e-8)
    for alpha, weights in zip(path.alphas[1:], path.coefs.T[1:], strict=True):
        np.testing.assert_allclose(
            weights, generic_optimum(X, y, alpha, 0.5, family=family, groups=GROUPS)[0], atol=1e-6
        )


@pytest.mark.parametrize("family", ESTIMATORS)
@pytest.mark.slow
def test_sgd_ends_near_the_optimum(family):
    X, y = problem(family)
    wanted = generic_optimum(X, y, 0.02, 0.5, family=family, groups=GROUPS)[0]
    found, without = (ESTIMATORS[family](0.02, dropout_groups=each, solver="sgd").fit(X, y) for each in (GROUPS, None))
    assert np.abs(found.coef_ - wanted).max() < 0.02 < np.abs(without.coef_ - wanted).max()


@pytest.mark.parametrize("labels", [range(7), [None, np.nan, pd.NA, "", np.nan, "", "a"], [False] * 7])
@pytest.mark.parametrize("solver", ["exact", sdl.SGDSolver(n_passes=5)])
def test_genes_on_their_own_give_the_very_same_result(labels, solver):
    X, y = problem("binomial")
    found, wanted = (sdl.droplasso_path(X, y, alphas=4, solver=solver, dropout_groups=each) for each in (labels, None))
    np.testing.assert_array_equal(found.coefs, wanted.coefs)


def test_unpenalised_genes_that_separate_only_as_a_group_stay_finite():
    rng = np.random.default_rng(0)
    X = rng.uniform(1, 2, (60, 2))
    fitted = sdl.DropLassoClassifier(0.1, penalty_factor=[0, 0], dropout_groups=[1, 1]).fit(X, X[:, 0] > X[:, 1])
    assert 0 < np.abs(fitted.coef_).max() < 10


def test_a_fit_is_the_same_in_memory_and_in_chunks(adata, tmp_path, monkeypatch):
    monkeypatch.setattr(opening, "_SPARSE_CHUNK_ROWS", 70)
    adata.var["programme"] = pd.Categorical(np.where(np.arange(300) % 8 < 3, np.arange(300) // 40, None))
    adata.write_h5ad(tmp_path / "cells.h5ad")
    backed, options = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r"), {"alpha": 0.02, "depth_correction": False}
    sdl.tl.fit(backed, "type", dropout_groups="programme", solver=sdl.ExactSolver(tol=1e-7, max_cells=90), **options)
    plain = sdl.DropLassoClassifier(0.02, class_weight="balanced", dropout_groups=adata.var["programme"])
    np.testing.assert_allclose(coef(backed)["B"], plain.fit(adata.X, adata.obs["type"] == "B").coef_[0], atol=1e-6)


def test_a_model_does_not_lean_on_a_group(adata):
    adata.var["programme"] = np.arange(300) < 6  # Six of B's eight markers
    X = dense(toy(seed=1).X) * ~adata.var["programme"].to_numpy()
    margins = []
    for groups in (None, "programme"):
        sdl.tl.fit(adata, "type", dropout_groups=groups, depth_correction=False, **QUICK)
        model = sdl.get.model(adata)
        margins.append(np.mean(X[::3] @ coef(adata)["B"].to_numpy()) + model.intercept[0])
    assert margins[1] > margins[0] + 0.5
    assert accuracy(adata, "droplasso_cv_label") == 1


def test_the_profiles_do_not_lean_on_a_group_either():
    def cells(seed, level):
        adata = toy(300, classes=["high", "low"], fold_change=2, seed=seed)
        counts = dense(adata.layers["counts"])
        counts[:, 200:] = np.random.default_rng(seed).poisson(np.resize(level, (300, 1)), (300, 100))
        return with_matrix(adata, log_normalised(counts))

    reference, depleted, found = cells(0, [16, 5]), cells(1, [3]), []
    for groups in (None, np.arange(300) >= 200):
        sdl.tl.fit(reference, "type", dropout_groups=groups, **QUICK)
        found.append(accuracy(sdl.tl.predict(depleted, reference, copy=True)))
    assert found[0] < 0.7 < 0.85 < found[1]


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"dropout_groups": [1, 1]}, ValueError, "one label per gene"),
        ({"dropout_groups": "typo"}, KeyError, "no column 'typo'"),
        ({"dropout_groups": np.arange(300) // 2, "keep_prob": "keep"}, ValueError, "group 0.*one `keep_prob`"),
    ],
)
def test_refusals(adata, options, error, cause):
    adata = with_matrix(adata, adata.X)
    adata.var["keep"] = np.linspace(0.3, 0.9, 300)
    with pytest.raises(error, match=cause):
        sdl.tl.fit(adata, "type", **options)

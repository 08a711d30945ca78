"""What users really pass to `tl.fit`, and the right result for each."""

import itertools
import logging
import signal
import threading
import time
import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support import QUICK, accuracy, coef, dense, snapshot, toy, with_matrix

import sc_droplasso as sdl
from sc_droplasso._solver import newton

HAS_NO_GAPS = "^(?!.*(term|sure))"  # A cell may have no term, or no sure one.


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_a_bad_value_is_refused_with_its_cell_and_gene(adata, bad, form):
    X = dense(adata.X)
    X[17, 123] = bad
    with pytest.raises(ValueError, match="cell 'cell17' and gene 'GENE123'"):
        sdl.tl.fit(with_matrix(adata, form(X)), "type")


def test_scaled_values_work_with_one_warning(adata):
    scaled = with_matrix(adata, dense(adata.X) - dense(adata.X).mean(axis=0))
    with pytest.warns(UserWarning, match="`use_raw=True` or `layer=`") as caught:
        sdl.tl.fit(scaled, "type", **QUICK)
    assert [warning.filename for warning in caught] == [__file__]
    assert accuracy(scaled, "droplasso_cv_label") > 0.95
    assert not scaled.uns["droplasso"]["params"]["depth_correction"]


@pytest.mark.parametrize("unit", [1, 1000, 37.31])
def test_counts_and_fpkm_work_with_one_warning(adata, unit):
    counts = with_matrix(adata, adata.layers["counts"] * unit)
    with pytest.warns(UserWarning, match="normalize_total") as caught:
        sdl.tl.fit(counts, "type", **QUICK)
    assert len(caught) == 1
    assert accuracy(counts, "droplasso_cv_label") > 0.95


@pytest.mark.parametrize(
    ("convert", "names"),
    [
        (lambda labels: labels.astype(object), ["B", "NK", "T"]),
        (lambda labels: labels.astype("string"), ["B", "NK", "T"]),
        (lambda labels: labels.cat.add_categories("unused"), ["B", "NK", "T"]),
        (lambda labels: labels.cat.reorder_categories(["T", "B", "NK"]), ["B", "NK", "T"]),
        (lambda labels: labels.cat.rename_categories([1, 2, 3]), ["1", "2", "3"]),
        (lambda labels: labels.cat.codes, ["0", "1", "2"]),
        (lambda labels: labels.cat.codes.astype("Int64"), ["0", "1", "2"]),
        (lambda labels: labels.cat.codes.astype(float), ["0", "1", "2"]),
    ],
)
def test_any_type_of_label_gives_the_same_model(adata, fitted, convert, names):
    adata.obs["type"] = convert(adata.obs["type"])
    sdl.tl.fit(adata, "type", family="binomial")
    np.testing.assert_array_equal(coef(adata)[names], coef(fitted))


def test_boolean_labels(adata):
    adata.obs["is_b"] = adata.obs["type"] == "B"
    sdl.tl.fit(adata, "is_b", **QUICK)
    assert adata.obs["droplasso_label"].tolist() == adata.obs["is_b"].astype(str).tolist()


@pytest.mark.parametrize(
    ("values", "family"),
    [(np.arange(240) % 3 * 2, "binomial"), (np.arange(240) % 3 * 100 + np.arange(240) // 3, "gaussian")],
)
def test_whole_numbers_warn_and_name_family(adata, values, family):
    adata.obs["hours"] = values
    with pytest.warns(UserWarning, match="family="):
        sdl.tl.fit(adata, "hours", **QUICK)
    assert sdl.get.model(adata).family == family


@pytest.mark.parametrize("missing", [np.nan, None, pd.NA])
def test_missing_labels_are_left_out_counted_and_predicted(adata, missing, caplog):
    truth, wanted = adata.obs["type"].tolist(), coef(sdl.tl.fit(adata[9:], "type", copy=True, **QUICK))
    adata.obs["type"] = np.array([missing] * 9 + truth[9:], object)
    with caplog.at_level(logging.INFO, "sc_droplasso"):
        sdl.tl.fit(adata, "type", **QUICK)
    assert "9 cells have no 'type'" in caplog.text
    np.testing.assert_array_equal(coef(adata), wanted)
    assert adata.obs["droplasso_label"].tolist() == truth


@pytest.mark.parametrize(
    ("classes", "named"),
    [(["nan", "B"], "'nan'"), (["", "B"], "''"), (["B", "b"], "'B', 'b'"), (["T 1", "T1 "], "'T 1', 'T1 '")],
)
def test_suspicious_labels_are_named(classes, named):
    adata = toy(classes=classes)
    with pytest.warns(UserWarning, match=named):
        sdl.tl.fit(adata, "type", alpha=0.05)
    assert accuracy(adata) == 1


@pytest.mark.filterwarnings("ignore:.*no better than chance")
@pytest.mark.parametrize("n_cells", [1, 2, 4])
@pytest.mark.parametrize("others", [["B"], ["B", "T"]])
def test_a_tiny_class_is_named_and_the_fit_goes_on(adata, n_cells, others):
    tiny = adata[adata.obs["type"].isin(others) | (np.arange(240) < 3 * n_cells)].copy()
    with pytest.warns(UserWarning, match=r"fewer than 5 cells.*'NK'"):
        sdl.tl.fit(tiny, "type", groups=[*others, "NK"])
    assert np.isfinite(tiny.obsm["droplasso_proba"]).all()
    assert sdl.get.cv_results(tiny).loc["NK", "n_cells"] == n_cells
    assert coef(tiny)["NK"].any()
    assert accuracy(tiny[tiny.obs["type"].isin(others)]) == 1


def test_a_class_of_one_donor_is_named_and_still_called(adata):
    adata = adata[(adata.obs["type"] != "NK") | (adata.obs["donor"] == "d1")].copy()
    with pytest.warns(UserWarning, match=r"only one group.*'NK'"):
        sdl.tl.fit(adata, "type", cv_groups="donor", alphas=6)
    assert accuracy(adata) == 1
    assert sdl.get.cv_results(adata)["recall"].tolist() == [1, 0, 1]


@pytest.mark.filterwarnings("ignore:.*no better than chance")
def test_classes_that_are_the_donors_do_not_crash(adata):
    adata.obs["batch"] = adata.obs["type"]
    with pytest.warns(UserWarning, match="only one group"):
        sdl.tl.fit(adata, "type", cv_groups="batch", groups=["B", "T"], alphas=6)
    assert accuracy(adata, "droplasso_cv_label") == 0
    assert accuracy(adata) == pytest.approx(2 / 3)


@pytest.mark.filterwarnings("ignore:239 cells are copies")
@pytest.mark.parametrize("key", ["type", "dose"])
@pytest.mark.parametrize(
    "make", [lambda X: X, lambda X: 0 * X, lambda X: 0 * X + 1.5], ids=["noise", "empty", "constant"]
)
def test_no_signal_gives_intercepts_and_a_warning(key, make):
    adata = toy(fold_change=1)
    adata = with_matrix(adata, make(dense(adata.X)))
    with pytest.warns(UserWarning, match="no genes"):
        sdl.tl.fit(adata, key, **QUICK)
    assert not adata.varm["droplasso_coef"].any()
    assert adata.obs.filter(regex=HAS_NO_GAPS).notna().all(axis=None)
    assert sdl.get.signature(adata).empty
    assert sdl.pl.path(adata, show=False)
    assert sdl.pl.signature(adata, show=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Most of the query is novel")  # As they are, beside cells of zeros or ones
        assert sdl.tl.predict(toy(30), adata, copy=True).obs.filter(regex=HAS_NO_GAPS).notna().all(axis=None)


def test_empty_cells_and_constant_genes(adata):
    X = dense(adata.X)
    X[5], X[:, 100] = 0, 0
    adata = with_matrix(adata, X)
    sdl.tl.fit(adata, "type", **QUICK)
    assert adata.obs.filter(regex=HAS_NO_GAPS).notna().all(axis=None)
    assert adata.obs["droplasso_label"].iloc[5] == "Unassigned"
    assert not coef(adata).loc["GENE100"].any()


def test_duplicate_names(adata):
    wanted = coef(sdl.tl.fit(adata, "type", alpha=0.05, copy=True))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")
        adata.obs_names, adata.var_names = ["same"] * 240, ["GENE1", *adata.var_names[1:]]
    with pytest.warns(UserWarning, match=r"duplicates.*'GENE1'"):
        sdl.tl.fit(adata, "type", alpha=0.05)
    np.testing.assert_array_equal(coef(adata), wanted)
    assert accuracy(adata) == 1


def test_a_view_does_not_change_its_parent(fitted):
    fitted.uns["mine"] = {"a": 1}
    before, view = snapshot(fitted), fitted[:120]
    sdl.tl.fit(view, "type", alpha=0.05)
    view.uns["mine"]["a"] = 2
    assert snapshot(fitted) == before
    assert view.uns["droplasso"]["n_cells"] == 120


def test_a_refit_after_concat_leaves_no_stale_columns(fitted):
    joined = ad.concat([fitted[:100], fitted[100:]])
    sdl.tl.fit(joined, "type", alpha=0.05, groups=["B", "T"])
    assert list(joined.obs.filter(like="droplasso")) == [*joined.uns["droplasso"]["obs_columns"], "droplasso_classes"]


REFUSALS = [
    ({"key": "typo"}, KeyError, "'typo'.*'type', 'donor'"),
    ({"key": ["B"] * 240}, TypeError, "name of a column"),
    ({"key": "droplasso_label"}, ValueError, "overwritten"),
    ({"layer": "typo"}, KeyError, "'typo'.*'counts'"),
    ({"use_raw": True}, ValueError, "no `.raw`"),
    ({"use_raw": True, "layer": "counts"}, ValueError, "not both"),
    ({"mask_var": "typo"}, KeyError, "'typo'.*'id'"),
    ({"mask_var": "id"}, TypeError, "True or False"),
    ({"mask_var": [True]}, ValueError, "300 rows"),
    ({"mask_obs": np.zeros(240, bool)}, ValueError, "selects nothing"),
    ({"mask_obs": np.arange(240)}, TypeError, "True or False"),
    ({"groups": "B"}, ValueError, "two classes.*'B'"),
    ({"groups": ["B", "X"]}, KeyError, "'X'.*'B', 'NK', 'T'"),
    ({"key": "dose", "groups": "B"}, ValueError, "regression"),
    ({"key": "dose", "family": "binomial"}, ValueError, "240 classes.*limit"),
    ({"family": "gaussian"}, TypeError, "numbers"),
    ({"family": "poisson"}, ValueError, "binomial"),
    ({"cv_groups": "typo"}, KeyError, "donor"),
    ({"cv_groups": "donor", "mask_obs": np.arange(240) < 50}, ValueError, "single group"),
    ({"gene_symbols": "typo"}, KeyError, "'id'"),
    ({"keep_prob": 1.5}, ValueError, "at most 1"),
    ({"keep_prob": np.full(300, 0.5)}, ValueError, "column of `var`"),
    ({"alpha": -1}, ValueError, "alpha"),
    ({"alpha": "big"}, TypeError, "alpha"),
    ({"alphas": 5_000_000}, ValueError, "at most 1000"),
    ({"alphas": range(10**9)}, ValueError, "1,000"),
    ({"alpha_min_ratio": 0}, ValueError, "alpha_min_ratio"),
    ({"cv": 1}, ValueError, "cv"),
    ({"cv": 10**6}, ValueError, "at most 100"),
    ({"cv_rule": "worst"}, ValueError, "1se"),
    ({"class_weight": {"B": 2}}, ValueError, "balanced"),
    ({"depth_correction": "yes"}, ValueError, "auto"),
    ({"min_depth": 10**6}, ValueError, "no cell is deeper"),
    ({"penalty_factor": -np.ones(300)}, ValueError, "negative"),
    ({"solver": "adam"}, ValueError, "sgd"),
    ({"rng": -1}, TypeError, "rng"),
    ({"n_jobs": 0}, ValueError, "n_jobs"),
    ({"key_added": "a/b"}, ValueError, "slashes"),
    ({"key_added": "mine"}, ValueError, "something else"),
]


@pytest.mark.parametrize(
    ("options", "error", "cause"), REFUSALS, ids=lambda value: ",".join(value) if isinstance(value, dict) else ""
)
def test_a_refusal_names_its_cause_and_changes_nothing(fitted, options, error, cause):
    fitted.uns["mine"] = {"a": 1}
    before = snapshot(fitted)
    with pytest.raises(error, match=cause):
        sdl.tl.fit(fitted, **{"key": "type"} | options)
    assert snapshot(fitted) == before


def test_too_many_classes_are_refused_at_once():
    labels = pd.DataFrame({"type": (np.arange(30_000) % 3000).astype(str)}, index=np.arange(30_000).astype(str))
    with pytest.raises(ValueError, match="limit is 2,000"):
        sdl.tl.fit(ad.AnnData(sparse.csr_matrix((30_000, 5)), obs=labels), "type")


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="Windows cannot signal a thread")
def test_an_interrupt_stops_the_work_and_changes_nothing(fitted, monkeypatch, n_jobs):
    before, threads, calls, minimise = (
        snapshot(fitted),
        set(threading.enumerate()),
        itertools.count(),
        newton.minimise,
    )

    def interrupted(*arguments):
        number = next(calls)
        if number == 100:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if number > 100:
            time.sleep(0.01)  # The main thread gets its turn, however busy the machine is.
        return minimise(*arguments)

    monkeypatch.setattr(newton, "minimise", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job may ignore the signal.
    try:
        with pytest.raises(KeyboardInterrupt):
            sdl.tl.fit(fitted, "type", n_jobs=n_jobs, alphas=1000, cv=20)
    finally:
        signal.signal(signal.SIGINT, handler)
    # A thread that was just starting ends by itself, a moment after the call.
    for thread in set(threading.enumerate()) - threads:
        if "Pool" in thread.name and thread.is_alive():
            thread.join()
    assert next(calls) < 1000  # One path alone has more.
    assert snapshot(fitted) == before


def test_a_failure_while_writing_is_undone(fitted, monkeypatch):
    before = snapshot(fitted)

    def interrupted_once(adata, name, value):
        if name == "varm":  # `obs` and `obsm` have been replaced by now.
            monkeypatch.undo()
            raise KeyboardInterrupt
        object.__setattr__(adata, name, value)

    monkeypatch.setattr(ad.AnnData, "__setattr__", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        sdl.tl.fit(fitted, "dose", alpha=0.05)
    assert snapshot(fitted) == before

import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from sklearn.metrics import confusion_matrix
from support import QUICK, SAVED_FORMS, coef, round_trip, toy

import sc_droplasso as sdl


def contributions(adata, group):
    return sdl.get.signature(adata, groups=group).set_index("gene")["contribution"]


def test_path_marks_alpha_names_genes_and_counts_them(fitted):
    ax, weights = sdl.pl.path(fitted, groups="NK", n_genes=4, show=False), coef(fitted)["NK"]
    alpha, (marker, *lines) = fitted.uns["droplasso"]["alpha"][1], ax.lines
    assert marker.get_xdata()[0] == alpha
    assert [text.get_text() for text in ax.texts] == list(contributions(fitted, "NK").nlargest(4).index)
    by_weight = sdl.pl.path(fitted, groups="NK", n_genes=4, by="coefficient", show=False)
    assert [text.get_text() for text in by_weight.texts] == list(weights.abs().nlargest(4).index)
    assert lines[0].get_ydata()[lines[0].get_xdata() == alpha] == weights[ax.texts[0].get_text()]
    counts = [int(label.get_text()) for label in ax.child_axes[0].get_xticklabels()]
    assert counts[0] == 0
    assert counts[-1] == fitted.uns["droplasso"]["path"]["coef"][39].nnz


@pytest.mark.parametrize("n_genes", [6, 20])
@pytest.mark.slow
def test_gene_names_do_not_overlap(fitted_pbmc, n_genes):
    axes = sdl.pl.path(fitted_pbmc, n_genes=n_genes, show=False)
    axes[0].figure.canvas.draw()
    boxes = [text.get_window_extent() for ax in axes for text in ax.texts]
    assert len(axes) == 10
    assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


def test_cv_draws_the_curve(fitted):
    curve, ax = sdl.get.cv_results(fitted, per="alpha"), sdl.pl.cv(fitted, groups=["B", "NK", "T"], show=False)
    np.testing.assert_array_equal(ax.lines[1].get_xydata(), curve[["alpha", "loss"]])
    np.testing.assert_allclose(np.mean([line.get_ydata() for line in ax.lines[2:5]], axis=0), curve["loss"])


def test_cv_gives_its_height_to_the_part_that_decides(fitted):
    loss, (low, high) = sdl.get.cv_results(fitted, per="alpha")["loss"], sdl.pl.cv(fitted, show=False).get_ylim()
    assert low < loss.min() < loss[6:].max() < high < loss[0] / 5


@pytest.mark.parametrize("by", ["contribution", "coefficient"])
def test_signature_draws_the_most_important_genes(fitted, by):
    ax = sdl.pl.signature(sdl.get.model(fitted), groups="T", n_genes=12, by=by, show=False)
    drawn = {label.get_text(): bar.get_width() for label, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)}
    weights = coef(fitted)["T"]
    size = weights.abs() if by == "coefficient" else contributions(fitted, "T")
    assert drawn == (size.nlargest(12) * np.sign(weights)).dropna().to_dict()


def test_clusters_draws_the_shares_and_the_novel_cells(fitted):
    query = toy(200, seed=1, classes=["B", "NK", "T", "new"], fold_change=6)
    sdl.tl.predict(query, fitted)
    ax = sdl.pl.clusters(query, "type", show=False)
    names = [label.get_text() for label in ax.get_xticklabels()]
    wanted = pd.crosstab(query.obs["type"], query.obs["droplasso_label"], normalize="index")
    np.testing.assert_allclose(ax.images[0].get_array()[:, :-1], wanted[names[:-1]])
    novel = query.obs.groupby("type", observed=True)["droplasso_novel"].mean()
    np.testing.assert_allclose(ax.images[1].get_array().ravel(), novel)


def test_panel_draws_the_curve_and_the_order(adata):
    sdl.tl.fit(adata, "type", max_genes=8, **QUICK)
    (curve, genes), table = sdl.pl.panel(adata, show=False), sdl.get.panel(adata)
    np.testing.assert_array_equal(curve.lines[0].get_xydata(), table[["size", "macro_f1"]])
    assert [label.get_text() for label in genes.get_xticklabels()] == table["gene"].tolist()
    sdl.tl.fit(adata, "dose", max_genes=8, alpha=0.01)
    assert sdl.pl.panel(adata, show=False).images[0].get_array().shape == (1, 8)


def test_enrichment_draws_a_dot_for_each_overlap(fitted):
    sets = {"$b$": [f"GENE{j}" for j in range(8)], "_nk": [f"GENE{j}" for j in range(8, 12)], "none": ["GENE299"]}
    ax, table = sdl.pl.enrichment(fitted, sets, show=False), sdl.get.enrichment(fitted, sets).query("n_shared > 0")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["$b$", "_nk"]
    np.testing.assert_allclose(ax.collections[0].get_array(), -np.log10(table["pval_adj"]))
    assert ax.collections[0].get_offsets().tolist() == [[0, 0], [1, 1]]


@pytest.mark.parametrize(("truth", "column"), [(None, "droplasso_cv_label"), ("bulk_labels", "droplasso_label")])
def test_confusion_draws_the_shares(fitted_pbmc, truth, column):
    ax, obs = sdl.pl.confusion(fitted_pbmc, truth, show=False), fitted_pbmc.obs
    names = [label.get_text() for label in ax.get_yticklabels()]
    wanted = confusion_matrix(
        obs["bulk_labels"].to_numpy(str), obs[column].to_numpy(str), labels=names, normalize="true"
    )
    np.testing.assert_allclose(ax.images[0].get_array(), wanted)


def test_confusion_of_a_query_needs_its_labels(fitted, query):
    sdl.tl.predict(query, fitted)
    with pytest.raises(ValueError, match="known labels"):
        sdl.pl.confusion(query)
    assert sdl.pl.confusion(query, "donor", show=False).images[0].get_array().shape == (4, 3)


def test_the_users_axes_are_used_and_show_shows(fitted, monkeypatch):
    _, axes = plt.subplots(1, 3)
    assert sdl.pl.path(fitted, ax=axes) == list(axes)
    with pytest.raises(ValueError, match="groups"):
        sdl.pl.path(fitted, ax=axes[0])
    shown = []
    monkeypatch.setattr(plt, "show", lambda: shown.append(True))
    assert sdl.pl.cv(fitted) is None
    assert shown == [True]


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_scanpy_plots_the_markers(fitted, tmp_path, form):
    saved = round_trip(fitted, tmp_path, form)
    markers = sdl.get.markers(saved, n_genes=2)
    wanted = [gene for genes in markers.values() for gene in genes]
    axes = sc.pl.rank_genes_groups(saved, key="droplasso", n_genes=2, show=False)
    assert [text.get_text() for ax in axes for text in ax.texts] == wanted
    for plot in (
        sc.pl.rank_genes_groups_dotplot(saved, key="droplasso", n_genes=2, dendrogram=False, show=False),
        sc.pl.dotplot(saved, markers, "type", show=False),
    ):
        assert [label.get_text() for label in plot["mainplot_ax"].get_xticklabels()] == wanted

"""Results that no longer fit their cells, and what a report says of how they came about."""

import html
import re

import anndata as ad
import numpy as np
import pytest
from support import QUICK, round_trip, study, toy

import sc_droplasso as sdl
from sc_droplasso._report import genes as report_genes


@pytest.fixture
def text_of(tmp_path):
    def made(adata, **options):
        sdl.tl.report(adata, tmp_path / "report.html", **options)
        return html.unescape(re.sub(r"<[^>]+>", " ", (tmp_path / "report.html").read_text(encoding="utf-8")))

    return made


def test_sorting_renaming_and_saving_are_no_change(fitted, tmp_path):
    renamed = fitted.copy()
    renamed.obs_names = [f"new {name}" for name in renamed.obs_names]
    renamed.obs["type"] = renamed.obs["type"].astype(str)
    for same in (fitted[::-1].copy(), renamed, round_trip(fitted, tmp_path, "h5ad")):
        assert len(sdl.get.cv_results(same)) == 3  # A warning would be an error here.


def test_exchanged_labels_and_a_subset_are_noticed(fitted):
    exchanged = fitted.copy()
    exchanged.obs["type"] = exchanged.obs["type"].astype(str).replace({"B": "NK", "NK": "B"})
    for changed, words in ((exchanged, "'type', were changed"), (fitted[:90].copy(), "240 cells.*now hold 90")):
        with pytest.warns(UserWarning, match=words):
            sdl.get.cv_results(changed)
        with pytest.raises(ValueError, match=words):
            sdl.tl.stability(changed)


def test_a_mask_by_position_does_not_survive_sorting(adata):
    sdl.tl.fit(adata, "type", mask_obs=np.arange(240) < 200, alpha=0.1)
    with pytest.raises(ValueError, match="sorted"):
        sdl.tl.stability(adata[::-1].copy())


def test_a_subset_of_a_cohort_says_whose_comparison_it_holds(text_of):
    part = sdl.tl.compare(study(6, n_genes=30, n_cells=5), "condition", sample_key="donor", copy=True)[:24].copy()
    with pytest.warns(UserWarning, match="made on 60 cells"):
        sdl.get.comparison(part)
    assert "The comparison was made on 60 cells, and the data now hold 24" in text_of(part)


def test_edited_labels_are_the_users(fitted, query, text_of):
    sdl.tl.predict(query, fitted, min_confidence=0.5)
    assert "edited" not in text_of(query)
    labels = query.obs["droplasso_label"].astype(str).replace({"B": "Hepatocyte"})
    labels.iloc[1] = "T"
    query.obs["droplasso_label"] = labels
    with pytest.warns(UserWarning, match="51 cells were edited"):
        table = sdl.get.clusters(query[::-1].copy(), "type")
    assert table["confidence"].isna().tolist() == [True, False, False]
    text = text_of(query, reference=fitted, groupby="type")
    assert "The labels of 51 cells were then edited by the user" in text
    assert re.search(r"Hepatocyte +50 +33% +0% +100%", text)  # It has no confidence, and no sure cell.


def test_joined_annotations_and_other_references(fitted, query, text_of):
    sdl.tl.predict(query, fitted)
    assert "DropLasso signatures" in (text := text_of(query, reference=fitted))
    assert "From left to right the penalty" not in text
    assert "no warnings" not in text_of(ad.concat([query, query], index_unique="-", uns_merge="first"))
    other = sdl.tl.fit(toy(seed=5), "type", copy=True, **QUICK)
    with pytest.raises(ValueError, match="not the one that labelled"):
        text_of(query, reference=other)
    sdl.tl.predict(query, [fitted, other])
    assert "DropLasso signatures" not in text_of(query)


def test_the_dot_plot_shows_the_references_markers_in_the_query(fitted, query, text_of, monkeypatch):
    drawn, draw = [], report_genes._draw
    monkeypatch.setattr(report_genes, "_draw", lambda *given, show: drawn.append(given) or draw(*given, show))
    text_of(sdl.tl.predict(query, fitted, copy=True), reference=fitted)
    ((mean, detected, names, genes),) = drawn
    assert [int(gene[4:]) // 8 for gene in genes] == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    values = query.to_df()[genes]
    np.testing.assert_allclose(mean, values.groupby(query.obs["type"], observed=True).mean().loc[names], rtol=1e-5)
    np.testing.assert_allclose(detected, (values > 0).groupby(query.obs["type"], observed=True).mean().loc[names])

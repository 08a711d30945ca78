import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy.stats import false_discovery_control
from support import RAISED, SAVED_FORMS, SHARED, dense, needs_shared, round_trip, snapshot, study, with_matrix

import sc_droplasso as sdl
from sc_droplasso._cli.main import main
from sc_droplasso.tl import _compare


def compared(adata, **options):
    return sdl.get.comparison(sdl.tl.compare(adata, "condition", sample_key="donor", copy=True, **options))


@pytest.fixture(scope="module")
def _tissue():
    parts = {"responds": study(7, fold_change=3), "$x_{$": study(7, seed=1), "rare": study(6, seed=2)[:12]}
    parts["one donor"] = study(1, seed=3)
    adata = ad.concat(parts, label="type", index_unique="-")
    return sdl.tl.compare(adata, "condition", sample_key="donor", groupby="type", copy=True)


@pytest.fixture
def tissue(_tissue):
    return _tissue.copy()


def test_the_type_that_responds_is_found_with_its_genes(tissue):
    table = sdl.get.comparison(tissue)
    assert list(table.index) == ["responds", "$x_{$", "rare", "one donor"]
    responds, other, rare, single = table.itertuples()
    assert (responds.pval, responds.n_samples, responds.n_paired, responds.n_cells) == (2 / 128, 7, 7, 280)
    assert responds.auc > 0.95 > 0.7 > other.auc
    assert other.pval > 0.05
    assert set(responds.genes) >= RAISED
    assert responds.n_genes == len(responds.genes) <= 12
    np.testing.assert_allclose(table["pval_adj"][:2], false_discovery_control(table["pval"][:2]))
    assert table[["auc", "pval", "pval_adj"]][2:].isna().all(axis=None)
    assert "too few cells: 6 in 'control'" in rare.note
    assert "too few samples" in single.note


def test_genes_have_a_direction_that_follows_the_conditions():
    adata = study(6, fold_change=3, n_genes=100)
    sdl.tl.compare(adata, "condition", sample_key="donor")
    sdl.tl.compare(adata, "condition", sample_key="donor", conditions=["treated", "control"], key_added="other")
    genes, mirrored = (
        sdl.get.comparison(adata, per="gene", key=key).set_index("gene") for key in ("droplasso", "other")
    )
    means = adata.to_df().groupby(adata.obs["condition"], observed=True).mean()[genes.index]
    np.testing.assert_allclose(genes["difference"], means.loc["treated"] - means.loc["control"], rtol=1e-5)
    assert genes["higher_in"].tolist() == means.idxmax().tolist() == mirrored["higher_in"][genes.index].tolist()
    for column in ("difference", "log2_fold_change"):
        np.testing.assert_allclose(genes[column], -mirrored[column][genes.index], rtol=1e-3)


@pytest.mark.parametrize(("n_donors", "paired"), [(5, False), (7, True)])
@pytest.mark.slow
def test_donor_effects_raise_no_alarm(monkeypatch, n_donors, paired):
    monkeypatch.setattr(_compare, "N_SPLITS", 2)
    table = pd.concat(compared(study(n_donors, paired, seed, n_genes=100, n_cells=10)) for seed in range(120))
    assert np.sum(table["pval"] <= 0.05) <= 11  # A valid test gives more in 1.7% of such trials.
    assert table["pval"].mean() == pytest.approx(0.5, abs=0.12)
    assert table["auc"].mean() == pytest.approx(0.5, abs=0.07)
    assert table["n_genes"].mean() <= 1


def test_counts_files_and_threads_give_the_same(tmp_path):
    adata = study(6, fold_change=2)
    wanted = compared(adata, n_jobs=1)
    pd.testing.assert_frame_equal(compared(with_matrix(adata, dense(adata.X)), n_jobs=2), wanted, atol=1e-3)
    pd.testing.assert_frame_equal(compared(adata, layer="counts"), wanted, atol=1e-3)
    adata.write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    sdl.tl.compare(backed, "condition", sample_key="donor")
    backed.file.close()
    pd.testing.assert_frame_equal(sdl.get.comparison(backed), wanted)
    assert not RAISED & set(compared(adata, mask_var=np.arange(200) >= 10)["genes"].item())


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_it_is_saved_and_stands_beside_a_fit(tissue, tmp_path, form):
    table = sdl.get.comparison(tissue)
    sdl.tl.fit(tissue, "condition", alpha=0.1)
    pd.testing.assert_frame_equal(sdl.get.comparison(round_trip(tissue, tmp_path, form)), table)
    with pytest.warns(UserWarning, match="No cell type has enough"):
        sdl.tl.compare(tissue, "condition", sample_key="donor", min_cells=1000)
    assert sdl.get.comparison(round_trip(tissue, tmp_path, form))["genes"].tolist() == [[]]
    assert "not tested" in sdl.pl.comparison(tissue, show=False).child_axes[0].get_yticklabels()[0].get_text()
    assert len(sdl.get.signature(tissue))


def test_too_few_samples_are_said_to_be():
    with pytest.warns(UserWarning, match="too few samples to reach a p-value of 0.05"):
        (row,) = compared(study(3, False, fold_change=4)).itertuples()
    assert row.pval == 0.1
    assert "the least p-value is 0.1" in row.note


def test_missing_conditions_and_confounded_batches_are_named():
    adata = study(8, n_genes=50, n_cells=4)
    adata.obs.loc[adata.obs["donor"] == "d3", "condition"] = np.nan
    with pytest.warns(UserWarning, match="missing in 8 cells.*'d3'"):
        assert compared(adata)["n_samples"].item() == 7
    adata = adata[(adata.obs["donor"] != "d3") & (adata.obs_names.astype(int) % 16 != 0)].copy()
    with pytest.warns(UserWarning, match="one condition is missing in these samples: 'd0'"):
        assert compared(adata)["n_paired"].item() == 6
    adata = study(8, n_genes=50, n_cells=4)
    adata.obs["batch"] = adata.obs["condition"].cat.codes
    with pytest.warns(UserWarning, match="has only one 'condition': 'batch'"):
        compared(adata)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sample_key": "alias"}, ValueError, "'alias'.* is the condition under another name"),
        ({"sample_key": "condition"}, ValueError, "under another name"),
        ({"sample_key": "pooled"}, ValueError, "a single sample for 'control'"),
        ({"sample_key": "gaps"}, ValueError, "`sample_key`.*missing in 1 cells"),
        ({"sample_key": "absent"}, KeyError, "`sample_key`"),
        ({"groupby": "alias"}, ValueError, "`groupby`.*under another name"),
        ({"groupby": "absent"}, KeyError, "`groupby`"),
        ({"covariates": ["age", "alias"]}, ValueError, "'condition' coincides with 'alias', so"),
        ({"covariates": "gaps"}, ValueError, "`covariates`.*missing in 1 cells"),
        ({"covariates": ["absent"]}, KeyError, "`covariates`"),
        ({"covariates": [f"noise {k}" for k in range(3)]}, ValueError, "8 samples are too few"),
        ({"counts_layer": "absent"}, KeyError, "`counts_layer`"),
        ({"counts_layer": "logs"}, ValueError, "holds log-normalised values, not counts"),
        ({"conditions": ["control", "dosed"]}, KeyError, "`conditions` names 'dosed'"),
        ({"conditions": "control"}, ValueError, "two conditions"),
        ({"min_cells": 0}, ValueError, "min_cells"),
        ({"key_added": ""}, ValueError, "key_added"),
    ],
)
@pytest.mark.filterwarnings("ignore:Each value of", "ignore:These columns")
def test_a_design_that_tests_nothing_is_refused(options, error, message):
    adata = study(4, n_genes=20, n_cells=5)
    treated = adata.obs["condition"] == "treated"
    adata.obs["alias"] = np.where(treated, "x", "y")
    adata.obs["pooled"] = adata.obs["donor"].where(treated, "pool")
    adata.obs["gaps"] = adata.obs["donor"].where(adata.obs_names != "0")
    adata.obs["age"] = adata.obs["donor"].str[1].astype(int)
    adata.obs[[f"noise {k}" for k in range(3)]] = np.random.default_rng(0).random((adata.n_obs, 3))
    adata.layers["logs"] = adata.X
    before = snapshot(adata)
    with pytest.raises(error, match=message):
        sdl.tl.compare(adata, **{"key": "condition", "sample_key": "donor"} | options)
    assert snapshot(adata) == before
    with pytest.raises(KeyError, match=r"tl\.compare"):
        sdl.get.comparison(adata)


def test_the_plot_ranks_the_types_and_keeps_their_names_as_text(tissue):
    ax, table = sdl.pl.comparison(tissue, n_genes=2, show=False), sdl.get.comparison(tissue)
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()] == list(table.index)
    samples = sdl.get.comparison(tissue, per="sample").dropna()
    np.testing.assert_array_equal(ax.collections[0].get_offsets()[: len(samples), 0], samples["probability"])
    shares = sdl.pl.comparison(tissue, per="composition", show=False).collections[0].get_offsets()[:, 0]
    assert shares.sum() == pytest.approx(14)
    remarks = [label.get_text() for label in ax.child_axes[0].get_yticklabels()]
    assert f"{table['genes'].iloc[0][0]}↑" in remarks[0]
    assert remarks[2] == "not tested: too few cells"


def test_the_command_writes_both_tables(tissue, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    ad.AnnData(tissue.layers["counts"], obs=tissue.obs[[]], var=tissue.var).write_h5ad("cells.h5ad")
    tissue.obs.to_csv("labels.csv")
    line = "compare cells.h5ad --labels labels.csv --key condition --groupby type -o types.csv --sample-key"
    assert main([*line.split(), "donor", "--genes", "genes.tsv", "--all-genes", "all.csv"]) == 0
    assert len(pd.read_csv("all.csv")) == len(sdl.get.comparison(tissue, per="gene", all_genes=True)) > 300
    wanted = sdl.get.comparison(tissue)
    written = pd.read_csv("types.csv", index_col="group").loc[wanted.index]
    np.testing.assert_allclose(written[["auc", "pval"]], wanted[["auc", "pval"]], atol=1e-3)
    genes = pd.read_csv("genes.tsv", sep="\t").query("group == 'responds'")["gene"].tolist()
    assert written.loc["responds", "genes"].split(";") == genes == wanted.loc["responds", "genes"]
    assert main([*line.split(), "condition"]) == 1
    assert "`--sample-key`" in capsys.readouterr().err
    assert main([*line.split(), "donor", "--genes", "types.csv"]) == 1


@needs_shared
def test_interferon_shows_in_b_cells():
    cells = ad.read_h5ad(SHARED / "data" / "cond_kang.h5ad")
    (row,) = compared(cells, mask_obs=cells.obs["label"] == "B").itertuples()
    assert row.pval == 2 / 256
    assert {"ISG15", "IFIT1"} <= set(row.genes)

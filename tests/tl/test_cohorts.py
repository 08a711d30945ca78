"""`tl.compare` on cohorts with covariates, unequal depth, several groups and scores."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import RAISED, SHARED, dense, log_normalised, needs_shared, study, with_matrix

import sc_droplasso as sdl
from sc_droplasso._cli.main import main
from sc_droplasso._pipeline import comparison
from sc_droplasso.tl import _compare


@pytest.fixture(autouse=True)
def _few_splits(monkeypatch):
    monkeypatch.setattr(_compare, "N_SPLITS", 4)


def compared(adata, key="condition", **options):
    """Return the first type's row, and the table of its genes."""
    sdl.tl.compare(adata, key, sample_key="donor", **options)
    return sdl.get.comparison(adata).iloc[0], sdl.get.comparison(adata, per="gene", all_genes=True).set_index("gene")


def thinned(adata, keep, seed=0):
    counts = np.random.default_rng(seed).binomial(dense(adata.layers["counts"]).astype(int), keep)
    return with_matrix(adata, log_normalised(counts))


def number_of_donor(adata):
    return adata.obs["donor"].str[1:].astype(int).to_numpy()


def test_depth_is_no_finding():
    studies = (study(8, seed=seed, n_genes=300) for seed in range(4))
    keep = np.resize([1, 0.2], (320, 1))
    rows, genes = zip(*(compared(thinned(adata, keep)) for adata in studies), strict=True)
    table = pd.DataFrame(rows)
    assert table["pval"].median() > 0.05
    assert table["auc"].mean() == pytest.approx(0.5, abs=0.1)
    assert table["n_genes"].mean() <= 1
    assert abs(pd.concat(genes)["log2_fold_change"].median()) < 0.05


def test_a_batch_is_named_and_then_allowed_for():
    adata = study(12, paired=False, fold_change=3, n_genes=300)
    is_second = (adata.obs["condition"] == "treated") ^ (number_of_donor(adata) < 6)
    adata.obs["run"] = np.where(is_second, "second", "first")
    adata = thinned(adata, np.where(np.outer(is_second, np.arange(300) >= 280), 0.1, 1))
    of_batch = adata.var_names[280:]
    with pytest.warns(UserWarning, match="mostly follow.*'run'.*`covariates`"):
        _, genes = compared(adata)
    assert genes["stability"].reindex(of_batch).sum() > 5
    row, genes = compared(adata, covariates="run")
    assert set(row["genes"]) >= RAISED
    assert genes["stability"].reindex(of_batch).sum() < 2
    assert genes["pval_adj"].reindex(of_batch).min() > 0.05
    assert genes["log2_fold_change"][list(RAISED)].mean() == pytest.approx(np.log2(3), abs=0.2)
    row, _ = compared(adata, covariates="run", mask_var=np.arange(300) >= 10)
    assert row["pval"] > 0.05
    assert row["auc"] < 0.65


def test_libraries_of_one_donor_are_named():
    adata = study(8, n_genes=50, n_cells=4)
    adata.obs = adata.obs.assign(patient=adata.obs["donor"], donor=np.arange(adata.n_obs) % 16)
    with pytest.warns(UserWarning, match="Pass `sample_key='patient'`"):
        compared(adata)


@pytest.mark.parametrize("paired", [False, True])
def test_three_groups_and_a_score(paired, tmp_path, monkeypatch):
    adata = study(9, paired=False, n_genes=300)
    dose = number_of_donor(adata) % 3
    adata.obs = pd.DataFrame(
        {"dose": 10 * dose, "donor": number_of_donor(adata) // (3 if paired else 1)}, adata.obs_names
    )
    adata = thinned(adata, np.where(np.arange(300) < 10, 0.5 ** dose[:, None], 1))
    row, genes = compared(adata, "dose")
    assert row["pval"] < 0.01 < 0.7 < row["auc"]
    assert genes["log2_fold_change"][list(RAISED)].mean() == pytest.approx(-0.1, abs=0.02)
    assert set(genes.loc[list(RAISED), ["condition", "higher_in"]].sum(axis=1)) == {"doselow dose"}
    assert sdl.pl.comparison(adata, show=False).get_legend().get_texts()[1].get_text() == "high dose (20)"

    row, genes = compared(adata, "dose", conditions=[0, 10, 20])
    assert row["pval"] < 0.01
    changes = genes.loc[list(RAISED)].groupby("condition")["log2_fold_change"].mean()
    assert changes.to_dict() == pytest.approx({"10": -1, "20": -2}, abs=0.3)
    found = sdl.get.enrichment(adata, {"other": adata.var_names[50:70], "true": RAISED}, direction="down")
    first = found.query("condition == '20'").iloc[0]
    assert (first["gene_set"], first["n_shared"]) == ("true", 10)
    wanted = stats.hypergeom.sf(9, len(genes) // 2, 10, first["n_genes"])
    assert first["pval"] == pytest.approx(wanted)

    monkeypatch.chdir(tmp_path)
    ad.AnnData(adata.X, obs=adata.obs[[]], var=adata.var).write_h5ad("cells.h5ad")
    adata.obs.assign(age=adata.obs["donor"] % 4 + 0.5).to_csv("labels.csv")
    line = "compare --labels labels.csv --key dose --sample-key donor --covariates age -o out.csv --genes genes.csv"
    assert main([*line.split(), "cells.h5ad"]) == 0
    assert set(pd.read_csv("genes.csv")["condition"]) == {"dose"}
    assert main([*line.split(), "--conditions", "0", "20", "cells.h5ad"]) == 0
    assert set(pd.read_csv("genes.csv")["condition"]) == {20}


def test_a_score_of_single_cells_is_refused():
    adata = study(4, n_genes=20, n_cells=60)
    adata.obs["pseudotime"] = np.linspace(0, 1, adata.n_obs)
    with pytest.raises(ValueError, match="differs from cell to cell"):
        compared(adata, "pseudotime")


def test_counts_tpm_and_pseudobulks_agree():
    adata = study(8, fold_change=3, n_genes=300)
    _, wanted = compared(adata)
    counts = dense(adata.layers["counts"])
    pd.testing.assert_frame_equal(compared(adata, counts_layer="counts")[1], wanted, atol=1e-3)
    per_length = counts * np.random.default_rng(0).uniform(0.5, 2, 300)
    sums = (
        pd.DataFrame(counts, columns=adata.var_names)
        .groupby([adata.obs[name].to_numpy(str) for name in adata.obs])
        .sum()
    )
    obs = sums.index.to_frame(index=False, name=list(adata.obs)).rename(index=str)
    for cells in (
        with_matrix(adata, 1e6 * per_length / per_length.sum(axis=1, keepdims=True)),
        ad.AnnData(sums.to_numpy(), obs=obs, var=adata.var),
        ad.AnnData(log_normalised(sums.to_numpy()), obs=obs, var=adata.var),
    ):
        row, genes = compared(cells)
        assert row["pval"] == 2 / 256
        assert set(genes.index[:10]) == RAISED
        np.testing.assert_allclose(
            genes["log2_fold_change"][:10], wanted["log2_fold_change"][genes.index[:10]], atol=0.1
        )


def test_genes_that_one_condition_lacks_are_left_out():
    adata = study(8, n_genes=600)
    adata = thinned(adata, np.where(np.outer(adata.obs["condition"] == "treated", np.arange(600) < 18), 0, 1))
    with pytest.warns(UserWarning, match="18 genes are zero in every cell of one condition"):
        row, genes = compared(adata)
    assert row["auc"] < 0.65
    assert not RAISED & set(genes.index)


def test_only_the_type_that_changes_its_abundance_is_named(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    sizes = rng.poisson(np.where(np.outer(np.arange(12) % 2, np.arange(5) == 0), 40, [200, 40, 30, 30, 20]))
    donor, kind = np.divmod(np.repeat(np.arange(60), sizes.ravel()), 5)
    obs = pd.DataFrame({"donor": donor, "condition": np.array(["a", "b"])[donor % 2], "type": kind}).astype(str)
    adata = ad.AnnData(rng.poisson(3, (len(obs), 20)).astype("f"), obs=obs.rename(index=str))
    monkeypatch.chdir(tmp_path)
    adata.write_h5ad("cells.h5ad")
    line = "compare cells.h5ad --key condition --sample-key donor --groupby type -o out.csv --composition shares.csv"
    assert main([*line.split(), "--report", "report.html"]) == 0
    table = pd.read_csv("shares.csv")
    assert (table["pval_adj"] <= 0.05).tolist() == [True, False, False, False, False]
    assert table["log2_fold_change"][0] == pytest.approx(np.log2(0.2), abs=0.3)
    np.testing.assert_allclose(table["share_b"], np.mean(sizes[1::2] / sizes[1::2].sum(axis=1)[:, None], 0), rtol=1e-5)
    assert "The abundance of 0 changes" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_four_against_four_in_many_types_cannot_tell(caplog):
    adata = study(4, paired=False, n_genes=20, n_cells=24)
    adata.obs["type"] = np.arange(adata.n_obs) // 48
    with pytest.warns(UserWarning, match="after adjusting for 4 groups.*0.029"), caplog.at_level("INFO"):
        compared(adata, groupby="type")
    assert "0 of 4" not in caplog.text


def test_chunks_and_passes_change_nothing(monkeypatch):
    array = pytest.importorskip("dask.array")
    adata = study(7, fold_change=2)
    adata.obs["type"] = np.arange(adata.n_obs) // 140
    _, wanted = compared(adata, groupby="type")
    monkeypatch.setattr(comparison, "_MOST_VALUES", 1000)
    _, found = compared(with_matrix(adata, array.from_array(dense(adata.X), (9, -1))), groupby="type")
    pd.testing.assert_frame_equal(found, wanted, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["shallow", "depleted"])
def test_the_level_holds_where_the_samples_are_lopsided(kind):
    rows = []
    for seed in range(40):
        adata = study(6, paired=False, seed=seed, n_cells=30)
        is_poor = number_of_donor(adata) < 4
        adata.obs["condition"] = np.where(is_poor, "poor", "rich")
        adata = thinned(adata, np.where(is_poor & (kind == "shallow"), 0.15, 1)[:, None], seed)
        rows.append(compared(adata, mask_obs=~is_poor | (kind == "shallow") | (np.arange(360) < 48))[0])
    table = pd.DataFrame(rows)
    assert np.sum(table["pval"] <= 0.05) <= 5  # A valid test gives more in 1.4% of such runs.
    assert table["auc"].mean() == pytest.approx(0.5, abs=0.06)
    assert table["n_genes"].mean() <= 1


def test_many_rare_genes_that_rise_make_no_other_gene_stable():
    rng, donor = np.random.default_rng(0), np.arange(480) // 40
    rates = np.hstack([np.tile(rng.uniform(20, 60, 60), (480, 1)), np.outer(0.02 + 0.08 * (donor % 2), np.ones(400))])
    counts = rng.poisson(np.column_stack([rates, 300 - 32 * (donor % 2)]))
    obs = pd.DataFrame({"donor": donor, "condition": donor % 2}).astype(str).rename(index=str)
    adata = ad.AnnData(log_normalised(counts), obs=obs)
    sdl.tl.fit(adata, "condition", cv_groups="donor", alpha=0.05)
    sdl.tl.stability(adata, n_splits=4)
    assert adata.varm["droplasso_stability"][:60, 0].sum() > 15  # The correction of depth has shifted them all.
    for genes in (sdl.get.signature(adata, groups="1").query("stable")["gene"], compared(adata)[0]["genes"]):
        assert sum(int(gene) < 60 for gene in genes) <= 1


@pytest.mark.slow
def test_fold_changes_and_p_values_are_like_pydeseq2s():
    adata = study(8, paired=False, fold_change=2.5, n_genes=600)
    adata.obs["age"] = number_of_donor(adata) % 5 * 1.0
    _, ours = compared(adata, covariates=["age"])
    sums = adata.to_df("counts").groupby(adata.obs["donor"]).sum().astype(int)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data_sets, tests = (pytest.importorskip(f"pydeseq2.{name}") for name in ("dds", "ds"))
        samples = adata.obs.groupby("donor").first()
        model = data_sets.DeseqDataSet(counts=sums, metadata=samples, design="~age + condition", quiet=True, n_cpus=1)
        model.deseq2()
        test = tests.DeseqStats(model, contrast=["condition", "treated", "control"], quiet=True, n_cpus=1)
        test.summary()
    theirs = test.results_df.loc[ours.index]
    assert np.quantile(np.abs(ours["log2_fold_change"] - theirs["log2FoldChange"]), 0.95) < 0.06
    assert stats.spearmanr(ours["pval"], theirs["pvalue"], nan_policy="omit")[0] > 0.95
    assert set(ours.index[:10]) == set(theirs["pvalue"].nsmallest(10).index) == RAISED


@needs_shared
@pytest.mark.filterwarnings("ignore:obs.'sledai'. is missing", "ignore:The design is paired")
def test_lupus_and_the_zones_of_the_heart():
    lupus = ad.read_h5ad(SHARED / "data" / "cond_lupus_neharbelaid_1145g.h5ad")
    row, genes = compared(lupus, covariates=["batch", "age"])
    assert row["pval"] < 0.05
    assert genes.index[0] == "IFI44L"
    assert compared(lupus, "sledai")[1].loc["IFI6", "higher_in"] == "high sledai"
    heart = ad.read_h5ad(SHARED / "data" / "cond_heart_kuppe_pseudobulk.h5ad")
    row, _ = compared(heart, mask_obs=heart.obs["label"] == "Fib")
    assert row["pval"] < 0.01
    assert "POSTN" in row["genes"]


def test_one_poor_library_does_not_thin_the_other_condition():
    design = comparison.DesignMatrix.of(np.arange(8), np.empty((8, 0)), np.arange(8)[:, None] // 4 * 1.0)
    assert comparison._evening(design, np.array([1.0, 100, 100, 100, 100, 100, 100, 100])).min() > 0.9
    np.testing.assert_allclose(comparison._evening(design, np.repeat([30.0, 100], 4)), np.repeat([1, 0.3], 4))

import gzip

import numpy as np
import pytest
from scipy import stats
from support import QUICK, coef, toy

import sc_droplasso as sdl

SETS = {
    "B genes": [f"GENE{j}" for j in [*range(6), *range(100, 110)]],
    "NK and B": [f"GENE{j}" for j in range(6, 14)],
    "noise": [f"GENE{j}" for j in range(150, 250)],
    "mostly foreign": ["GENE17", "GENE17", "XIST", "NA"],
    "foreign": ["XIST"],
}


def test_it_is_gseapys_test(fitted):
    gseapy = pytest.importorskip("gseapy")
    weights = coef(fitted)["B"]
    sets = {name: genes for name, genes in SETS.items() if name in ("B genes", "NK and B")}
    wanted = gseapy.enrich(list(weights.index[weights > 0]), sets, background=list(fitted.var_names)).results
    wanted, found = wanted.set_index("Term"), sdl.get.enrichment(fitted, sets, groups="B").set_index("gene_set")
    np.testing.assert_allclose(found[["pval", "pval_adj"]], wanted.loc[found.index, ["P-value", "Adjusted P-value"]])
    assert [set(genes) for genes in found["genes"]] == [set(text.split(";")) for text in wanted["Genes"][found.index]]


@pytest.mark.parametrize(("direction", "signs"), [("up", [1]), ("down", [-1]), ("both", [1, -1])])
@pytest.mark.parametrize("options", [{}, {"max_genes": 12}])
def test_the_background_is_what_the_fit_could_choose(adata, direction, signs, options):
    adata.X.data[adata.X.indices == 249] = 0
    allowed = np.arange(300) % 7 > 0
    sdl.tl.fit(adata, "type", mask_var=allowed, alpha=0.01, **options)
    background, table = (
        set(adata.var_names[allowed]) - {"GENE249"},
        sdl.get.enrichment(adata, SETS, direction=direction),
    )
    assert len(table) == 3 * 4
    for row in table.itertuples():
        ours = set(adata.var_names[np.isin(np.sign(coef(adata)[row.group]), signs)])
        theirs = set(SETS[row.gene_set]) & background
        counts = [[len(ours & theirs), len(ours - theirs)], [len(theirs - ours), len(background - ours - theirs)]]
        assert row.pval == pytest.approx(stats.fisher_exact(counts, alternative="greater").pvalue)
        assert row.fold_enrichment * len(ours) * len(theirs) / len(background) == pytest.approx(len(ours & theirs))
        assert (set(row.genes), row.n_background) == (ours & theirs, len(background))
    for _, rows in table.groupby("group"):
        steps = rows["pval"].to_numpy() * 4 / np.arange(1, 5)
        np.testing.assert_allclose(rows["pval_adj"], np.minimum.accumulate(steps[::-1])[::-1].clip(max=1))


@pytest.mark.parametrize(
    ("separator", "encoding", "start"),
    [("\t", "utf-8", ""), ("\t", "utf-16", "My sets\r\n\r\n"), (";", "utf-8-sig", ""), (",", "gzip", "")],
)
def test_a_gmt_file_gives_the_same_however_it_was_saved(fitted, tmp_path, separator, encoding, start):
    rows = ([name, "", *map(str.title, genes), "", ""] for name, genes in SETS.items())
    text = start + "\r\n".join(map(separator.join, rows))
    (tmp_path / "sets.gmt").write_bytes(gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding))
    assert sdl.get.enrichment(sdl.get.model(fitted), tmp_path / "sets.gmt").equals(sdl.get.enrichment(fitted, SETS))


def test_refusals(fitted, tmp_path):
    (tmp_path / "twice.gmt").write_text("a\t\tGENE1\na\t\tGENE2\n")
    (tmp_path / "list.gmt").write_text("GENE1\nGENE2\n")
    for sets, error, cause in [
        ({"a": ["ENSG1"]}, ValueError, "'ENSG1'.*'GENE0'"),
        ({"a": "GENE1"}, TypeError, "list of genes"),
        (["GENE1"], TypeError, "GMT"),
        (tmp_path / "twice.gmt", ValueError, "line 2.*'a'"),
        (tmp_path / "list.gmt", ValueError, "no gene set"),
    ]:
        with pytest.raises(error, match=f"(?i){cause}"):
            sdl.get.enrichment(fitted, sets)
    with pytest.raises(ValueError, match="fitted AnnData"):
        sdl.get.enrichment(sdl.get.model(sdl.tl.fit(toy(), "type", max_genes=5, copy=True, **QUICK)), SETS)

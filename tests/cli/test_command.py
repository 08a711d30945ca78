import gzip
import subprocess
import sys
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io
from support import SHARED, accuracy, log_normalised, needs_shared, round_trip, toy, with_matrix

import sc_droplasso as sdl
from sc_droplasso._cli import reading
from sc_droplasso._cli.main import main


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, fitted, query):
    monkeypatch.chdir(tmp_path)
    sdl.get.model(fitted).write("model.h5")
    query.write_h5ad("query.h5ad")


def run(line):
    return main(line.split())


def write_cell_ranger(adata):
    counts, features = adata.layers["counts"].astype(np.int32), [list(adata.var["id"]), list(adata.var_names)]
    features.append(["Gene Expression"] * adata.n_vars)
    Path("matrix").mkdir()
    with gzip.open("matrix/matrix.mtx.gz", "wb") as file:
        io.mmwrite(file, counts.T)
    pd.DataFrame(features).T.to_csv("matrix/features.tsv.gz", sep="\t", header=False, index=False)
    pd.Series(adata.obs_names).to_csv("matrix/barcodes.tsv.gz", header=False, index=False)
    with h5py.File("matrix.h5", "w") as file:
        arrays = {"data": counts.data, "indices": counts.indices, "indptr": counts.indptr, "shape": counts.shape[::-1]}
        texts = dict(zip(["features/id", "features/name", "features/feature_type"], features, strict=True))
        texts |= {"barcodes": list(adata.obs_names), "features/genome": ["toy"] * adata.n_vars}
        for name, values in (arrays | {name: np.array(text, "S") for name, text in texts.items()}).items():
            file[f"matrix/{name}"] = values


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("form", ["h5ad", "zarr"])
@pytest.mark.parametrize("matrix", ["", "--layer counts", "--use-raw"])
def test_fit_gives_the_model_of_python(adata, fitted, tmp_path, monkeypatch, caplog, large, form, matrix):
    monkeypatch.setattr(reading, "LARGE_BYTES", 0 if large else 10**9)
    adata.raw = adata
    round_trip(adata[:, :10].copy() if matrix == "--use-raw" else adata, tmp_path, form)
    assert run(f"fit saved.{form} --key type --output new.h5 {matrix}") == 0
    np.testing.assert_allclose(sdl.read_model("new.h5").coef, sdl.get.model(fitted).coef, atol=1e-4)
    assert ("normalised to 10,000" in caplog.text) == ("counts" in matrix)
    assert ("stays on disk" in caplog.text) == large


FIT_FLAGS = {
    "--keep-prob 0.4 0.9": {"keep_prob": [0.4, 0.9]},
    "--alpha 0.07": {"alpha": 0.07},
    "--max-genes 6": {"max_genes": 6},
    "--min-depth 300": {"min_depth": 300},
    "--cv 3": {"cv": 3},
    "--cv-groups donor": {"cv_groups": "donor"},
    "--cv-rule 1se": {"cv_rule": "1se"},
    "--family binomial": {"family": "binomial"},
    "--positive": {"positive": True},
    "--dropout-groups programme": {"dropout_groups": "programme"},
    "--mask-var allowed": {"mask_var": "allowed"},
    "--mask-obs train": {"mask_obs": "train"},
    "--groups B T": {"groups": ["B", "T"]},
    "--rng 4": {"rng": 4},
    "--gene-symbols id": {"gene_symbols": "id"},
}


def test_options_reach_the_fit(query):
    query.var["allowed"], query.var["programme"] = np.arange(300) > 2, np.arange(300) // 4
    query.obs["train"] = np.arange(150) > 10
    query.write_h5ad("query.h5ad")
    assert run(f"fit query.h5ad --key type -o new.h5 --description Mine {' '.join(FIT_FLAGS)}") == 0
    sdl.tl.fit(query, "type", **{name: value for options in FIT_FLAGS.values() for name, value in options.items()})
    found, wanted = sdl.read_model("new.h5"), sdl.get.model(query)
    assert found.info == wanted.info | {"description": "Mine"}  # It has every option that is one value.
    assert found.info["options"]["keep_prob"] in (0.4, 0.9)
    assert found.classes == ("B", "T")
    np.testing.assert_allclose(found.coef, wanted.coef, atol=1e-5)


def test_options_reach_the_prediction(fitted):
    query = toy(240, seed=3, classes=["B", "NK", "T", "new"])
    counts = query.layers["counts"].toarray()
    counts[1:40:4] += counts[2:40:4]  # Doublets of NK and T
    query = with_matrix(query, log_normalised(counts))
    query.var_names = "m" + query.var_names
    query.write_h5ad("query.h5ad")
    Path("map.csv").write_text("".join(f"{name},{name[1:]}\n" for name in query.var_names))
    Path("parents.tsv").write_text("NK\tILC or T\nT\tILC or T\n")
    flags = "--adapt --reject-novel --min-confidence 0.99 --parents parents.tsv --gene-map map.csv --key-added my"
    assert run(f"predict query.h5ad --model model.h5 -o labels.csv {flags}") == 0
    options = {"min_confidence": 0.99, "parents": "parents.tsv", "gene_map": "map.csv", "key_added": "my"}
    wanted = sdl.tl.predict(query, fitted, adapt=True, reject_novel=True, copy=True, **options).obs
    table = pd.read_csv("labels.csv")
    assert table["my_label"].tolist() == wanted["my_label"].tolist()
    np.testing.assert_allclose(table["my_novelty"], wanted["my_novelty"], atol=1e-5)
    assert set(table["my_label"][table["my_novel"]]) == {"Unassigned"}
    assert "ILC or T" in set(table["my_label"])


def test_the_signature_is_written_by_contribution_or_as_gene_sets(fitted):
    for line in ("-o genes.csv", "-o old.csv --by coefficient", "-o genes.gmt"):
        assert run(f"signature model.h5 {line}") == 0
    markers, table = sdl.get.markers(fitted, n_genes=300), pd.read_csv("genes.csv")
    assert table.groupby("group")["gene"].agg(lambda genes: list(genes[:5])).to_dict() == sdl.get.markers(fitted)
    assert pd.read_csv("old.csv")["gene"].tolist() == sdl.get.signature(fitted)["gene"].tolist()
    rows = [line.split("\t") for line in Path("genes.gmt").read_text().splitlines()]
    assert {row[0]: row[2:] for row in rows} == markers


@pytest.mark.parametrize("source", ["query.h5ad", "matrix", "matrix.h5"])
def test_predict_writes_a_table_from_any_source(fitted, query, source, capsys, caplog):
    write_cell_ranger(query)
    assert run(f"predict {source} --model model.h5 --output labels.csv") == 0
    table, wanted = pd.read_csv("labels.csv", index_col=0), sdl.tl.predict(query, fitted, copy=True).obs.iloc[:, 3:-1]
    assert (list(table.index), list(table)) == (list(wanted.index), list(wanted))
    assert table["droplasso_label"].tolist() == query.obs["type"].tolist()
    for name in ("runner_up", "term", "sure_term", "sure_label"):
        assert table.pop(f"droplasso_{name}").tolist() == wanted.pop(f"droplasso_{name}").tolist()
    np.testing.assert_allclose(table.iloc[:, 1:].astype(float), wanted.iloc[:, 1:].astype(float), atol=1e-4)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert ("normalised as the reference was" in caplog.text) == (source != "query.h5ad")


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize("form", ["h5ad", "zarr"])
def test_predict_writes_an_annotated_copy(query, tmp_path, monkeypatch, large, form):
    monkeypatch.setattr(reading, "LARGE_BYTES", 0 if large else 10**9)
    query.obsm["X_pca"], query.uns["note"] = np.ones((150, 2)), "kept"
    round_trip(query, tmp_path, form)
    assert run(f"predict saved.{form} --model model.h5 --output out.h5ad --layer counts --vote-by donor") == 0
    copy = ad.read_h5ad("out.h5ad")
    assert accuracy(copy) == 1
    assert (copy.X != query.X).nnz == (copy.layers["counts"] != query.layers["counts"]).nnz == 0
    assert (set(copy.obsm), copy.uns["note"]) == ({"X_pca", "droplasso_proba"}, "kept")
    assert "droplasso_vote" in copy.obs


def test_text_stays_text():
    adata = toy(classes=["=1+1", "@cmd", "-1", 'a,"b"'])
    adata.obs_names, adata.var_names = ["+cell", *adata.obs_names[1:]], ["=GENE", *adata.var_names[1:]]
    adata.write_h5ad("odd.h5ad")
    assert run("fit odd.h5ad --key type --alpha 0.05 -o odd.h5") == 0
    assert (
        run("predict odd.h5ad --model odd.h5 -o labels.csv")
        == run("signature odd.h5 -o genes.tsv.gz --by coefficient")
        == 0
    )
    labels, genes = pd.read_csv("labels.csv"), pd.read_csv("genes.tsv.gz", sep="\t")
    assert (
        labels["droplasso_label"].tolist()[:4] == genes["group"].unique().tolist() == ["'=1+1", "'@cmd", "-1", 'a,"b"']
    )
    assert labels["cell"][0] == "'+cell"
    assert "'=GENE" in set(genes["gene"])
    np.testing.assert_allclose(
        genes["coefficient"], sdl.get.signature(sdl.read_model("odd.h5"))["coefficient"], rtol=1e-6
    )


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit absent.h5ad --key type -o new.h5", "no file"),
        ("fit model.h5 --key type -o new.h5", "Cannot read 'model.h5'"),
        ("fit query.h5ad --key typo -o new.h5", "`--key`: `obs` has no column 'typo'"),
        ("fit query.h5ad --key type -o query.h5ad", "overwrite"),
        ("fit query.h5ad --key type -o absent/new.h5", "folder does not exist"),
        ("predict query.h5ad --model model.h5 -o link.h5ad", "overwrite"),
        ("predict query.h5ad --model query.h5ad -o labels.csv", "not an sc-droplasso model"),
        ("predict query.h5ad --model model.h5 -o labels.xlsx", "must end in"),
        ("predict query.h5ad --model model.h5 -o labels.csv --gene-symbols id", "too few"),
        ("signature model.h5 -o model.h5", "overwrite"),
    ],
)
def test_an_error_is_one_line_and_writes_nothing(line, cause, capsys):
    Path("link.h5ad").symlink_to("query.h5ad")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert run(line) == 1
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_installed_command():
    command = Path(sys.executable).with_name("sc-droplasso")
    assert "predict" in subprocess.run([command, "--help"], capture_output=True, text=True, check=True).stdout
    failed = subprocess.run([command, "fit"], capture_output=True, text=True)
    assert (failed.returncode, len(failed.stderr.splitlines())) == (2, 1)


@needs_shared
def test_real_cell_ranger_output():
    folder = SHARED / "data" / "as-found" / "10x_v3" / "filtered_feature_bc_matrix"
    cells = sdl.read_cells(folder)
    counts, top = cells.X.toarray(), np.argmax(cells.X.toarray().std(axis=0))
    reference = with_matrix(cells, np.log1p(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1) * 1e4))
    reference.obs["high"] = reference.X[:, top] > np.median(reference.X[:, top])
    sdl.tl.fit(reference, "high", alpha=0.02)
    sdl.get.model(reference).write("real.h5")
    for source in (folder, folder.with_suffix(".h5")):
        assert main(["predict", str(source), "--model", "real.h5", "-o", "labels.csv"]) == 0
        np.testing.assert_allclose(
            pd.read_csv("labels.csv")["droplasso_score_True"], reference.obs["droplasso_score_True"], atol=0.02
        )

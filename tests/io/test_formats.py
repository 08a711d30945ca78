"""Count tables, tables of labels, matrix folders and MuData files."""

import gzip
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import io
from support import dense, with_matrix

import sc_droplasso as sdl
from sc_droplasso._cli import reading
from sc_droplasso._cli.main import main
from sc_droplasso._cli.reading import LabelTable
from sc_droplasso._io import count_table
from sc_droplasso._io.count_table import Clues, read_count_table

pytestmark = pytest.mark.filterwarnings("default:The query", "default:.*names are not unique")
PREDICT = "predict {} --model model.h5 --n-jobs 1 -o out.h5ad"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, fitted):
    monkeypatch.chdir(tmp_path)
    sdl.get.model(fitted).write("model.h5")


@pytest.fixture
def refused(capsys):
    def refused(line):
        assert main(line.split()) == 1
        assert not list(Path().glob("out.*"))
        return capsys.readouterr().err.splitlines()[-1]

    return refused


def counts(adata):
    return pd.DataFrame(dense(adata.layers["counts"]).astype(int), list(adata.obs_names), list(adata.var_names))


def assert_annotates(source, query):
    assert main(PREDICT.format(source).split()) == 0
    out = ad.read_h5ad("out.h5ad")
    pd.testing.assert_frame_equal(
        pd.DataFrame(dense(out.X).astype(int), list(out.obs_names), list(out.var_names)), counts(query)
    )
    assert out.obs["droplasso_label"].tolist() == query.obs["type"].tolist()
    return out


def table(text, clues=None):
    Path("table.txt").write_text(text, encoding="utf-8")
    return read_count_table(Path("table.txt"), clues or Clues(genes_in="columns"))


@pytest.mark.parametrize("genes_in_rows", [False, True])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("counts.csv", {}),
        ("counts.tsv.gz", {"sep": "\t", "index_label": "name"}),
        ("counts.txt", {"sep": " ", "index_label": False, "quoting": 2}),
        ("counts.csv", {"sep": ";", "decimal": ",", "encoding": "utf-16", "lineterminator": "\r\n"}),
    ],
)
def test_predict_reads_a_table_either_way_round(query, genes_in_rows, name, options):
    values = counts(query).astype(float if "decimal" in options else int)
    (values.T if genes_in_rows else values).to_csv(name, **options)
    assert_annotates(name, query)


@pytest.mark.parametrize(
    "text",
    [
        ",NA,1-Mar\n00123,0,1.5\nb,1234,2e-3\n",
        'My counts\n"NA" "1-Mar"\n"00123" 0 1.50\n\n"b" 1.234e+03 .002\n',
        "Counts;;\nx;NA;1-Mar\n00123;0,0;1,5\n;;\nb;1234;0,002\n",
        'x,NA,1-Mar,\n00123,"0","1,5",\nb, 1234 ,"2,0E-3",\n',
        "\tx\tNA\t1-Mar\n\t00123\t0\t1.5\n\tb\t+1234\t0.002\n",
        ",name,NA,1-Mar\n0,00123,0,1.5\n1,b,1234,0.002\n2,c,0,0\n3,d,0,0\n",
        "x,NA,1-Mar,Total\n00123,0,1.5,1.5\nb,1234,0.002,1234\n__no_feature,9,9,18\n",
        "# Program:featureCounts\nGeneid\tChr\tStart\tEnd\tStrand\tLength\tNA\t1-Mar\n"
        "00123\t1\t5\t9\t+\t4\t0\t1.5\nb\t1;1\t1;3\t2;4\t-;-\t2\t1234\t0.002\n",
    ],
)
def test_names_stay_text_and_numbers_keep_their_value(text):
    cells = table(text)
    assert (list(cells.obs_names[:2]), list(cells.var_names)) == (["00123", "b"], ["NA", "1-Mar"])
    np.testing.assert_allclose(dense(cells.X)[:2], [[0, 1.5], [1234, 0.002]], rtol=1e-7)
    assert "__no_feature" not in cells.obs_names


def test_text_beside_the_counts_describes_the_rows():
    cells = table('x,donor,a,b,type\nc,d1,1,2,"T"\nd,d2,3,4,"T, naive"\ne,d2,5,6,\n')
    assert dense(cells.X).tolist() == [[1, 2], [3, 4], [5, 6]]
    assert cells.obs.to_csv() == ',donor,type\nc,d1,T\nd,d2,"T, naive"\ne,d2,\n'
    with pytest.warns(UserWarning, match="not read as counts: 'age'"):
        assert list(table("x,age,type,a\nc,30,T,1\n").var_names) == ["a"]


def test_numbers_are_those_that_python_reads():
    rng = np.random.default_rng(0)
    values = rng.standard_normal(200) * 10.0 ** rng.integers(-12, 12, 200)
    rows = [[form.format(value) for value in values.tolist()] for form in ("{!r}", "{:.18e}", "{:.3f}", "{:G}")]
    text = "".join(f"r{k},{','.join(row)}\n" for k, row in enumerate([[f"g{j}" for j in range(200)], *rows]))
    np.testing.assert_array_equal(table(text).X.toarray(), np.array(rows, float).astype(np.float32))


def test_three_decimals_throughout_are_decimals():
    assert dense(table("x;a;b\nc;1,250;0,000\nd;2,500;1,000\n").X).tolist() == [[1.25, 0], [2.5, 1]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;a;b\nc;1;2\nd;1.234;0\n", "line 3: the mark in '1.234' may stand for decimals or for thousands"),
        ('x,a,b\nc,1,2\nd,"1,234",0\n', "line 3: the mark in '1,234' may stand"),
        ("x;a;b\nc;1.5;2\nd;1,234;0\n", "line 3: '1,234' has a comma, but '1.5' in line 2 has a point"),
        ("x,a,b\nc,1,2\nd,3,NA\n", "line 3: 'NA' in column 'b' is no number. Fill it in"),
        ("x,a,b\nc,1,2\nd,,4\n", "line 3: '' in column 'a' is no number"),
        ("x,a,b\nc,1,2\nd,1e,1e99\n", "line 3: '1e' in column 'a'"),
        ("x,a,b\nc,1,2\nd,1,1e99\n", "line 3: '1e99' in column 'b'"),
        ("x,a,b\n" + "c,1,2\n" * 40 + "d,1", "line 42: the row that starts with 'd' has 2 field"),
        ("x,a,b\n" + "c,1,2\n" * 40 + "d,1,2,3", "line 42: the row that starts with 'd' has 4 field"),
        ("x,a,b\nc,1,2\n,3,4\n", "line 3: the row has no name"),
        ("x,,b\nc,1,2\n", "line 1: column 2 has no name"),
        ("a,b,\nc,1,2\nd,3,4\n", "line 1: .* one column too far left"),
        ("c,1,0,0,0\nd,3,4,0,0\n", "line 1: the header holds counts"),
        ("a,b\n0,1\n0,2\n1,0\n0,0\n", "line 2: the first column holds counts"),
        ("a,b,x\n5,1,c\n7,2,c\n", "line 2: the first column holds counts"),
        ("x,a,b\n", "needs a header, and rows"),
        ("cell,type\nc,B\n", "line 2: 'B' is no number"),
    ],
)
def test_a_doubtful_table_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        table(text)


def test_a_table_above_the_limit_is_refused_from_its_start(monkeypatch):
    text = "x,a,b\n" + "c,1,2\n" * 1000 + "never,reached"
    monkeypatch.setattr(count_table, "MAX_NON_ZERO", 100)
    with pytest.raises(ValueError, match="102 non-zero values by line 52"):
        table(text)
    monkeypatch.setattr(count_table, "MAX_VALUES", 1500)
    with pytest.raises(ValueError, match=r"about 1,00\d rows by 2 columns. The limit for a text table is 1,500"):
        table(text)


@pytest.mark.parametrize("spelt", ["hla.dra", "GRCh38_HLA-DRA", "ENSG00000204287|HLA-DRA"])
def test_the_models_genes_are_recognised_loosely(spelt):
    assert list(table(f"x,c1,c2\n{spelt},1,2\n", Clues(genes=["HLA-DRA"])).var_names) == [spelt]
    assert list(table(f"x,{spelt}\nc1,1\nc2,2\n", Clues(genes=["HLA-DRA"])).var_names) == [spelt]


def test_the_flag_settles_what_the_names_do_not(query, refused):
    values = counts(query).T
    values.columns = values.index[: query.n_obs]
    values.to_csv("counts.csv")
    assert "Pass `--genes-in rows` or" in refused(PREDICT.format("counts.csv"))
    query.obs_names = values.columns
    assert_annotates("counts.csv --genes-in rows", query)


def test_a_second_column_can_name_the_genes(query):
    counts(query).T.rename_axis("symbol").reset_index().set_index(query.var["id"].to_numpy()).to_csv("counts.csv")
    assert main(PREDICT.format("counts.csv --gene-symbols symbol").split()) == 0
    assert ad.read_h5ad("out.h5ad").obs["droplasso_label"].tolist() == query.obs["type"].tolist()


@pytest.mark.parametrize("source", ["rows.csv", "columns.csv", "bare.h5ad", "inline.csv"])
def test_fit_takes_labels_by_cell_name(adata, source, capsys):
    adata.obs_names = [f"{k}AC-1" for k in range(adata.n_obs)]
    options = "--key type --cv-groups donor --cv 2 --n-jobs 1"
    with_matrix(adata, adata.layers["counts"]).write_h5ad("whole.h5ad")
    assert main(f"fit whole.h5ad {options} -o wanted.h5".split()) == 0
    counts(adata).T.rename(columns=lambda name: "X" + name.replace("-", ".")).to_csv("rows.csv", index_label=False)
    counts(adata).to_csv("columns.csv")
    adata.obs[["type", "donor"]].join(counts(adata)).to_csv("inline.csv")
    ad.AnnData(adata.layers["counts"], obs=adata.obs[[]], var=adata.var).write_h5ad("bare.h5ad")
    adata.obs.rename_axis("barcode").reset_index().iloc[::-1].to_csv("labels.csv", sep=";", decimal=",")
    labels = "" if source == "inline.csv" else "--labels labels.csv"
    assert main(f"fit {source} {labels} {options} -o new.h5".split()) == 0
    new, wanted = sdl.read_model("new.h5"), sdl.read_model("wanted.h5")
    assert list(new.classes) == list(wanted.classes)
    np.testing.assert_array_equal(new.coef, wanted.coef)
    assert "warning" not in capsys.readouterr().err


def joined(text, cells="abc", key="type", family=None, groups=None, mask=None):
    Path("labels.csv").write_text(text, encoding="utf-8")
    return LabelTable(Path("labels.csv"), key).join(pd.DataFrame(index=list(cells)), key, family, [groups], mask)


@pytest.mark.parametrize(
    ("values", "family", "wanted"),
    [
        (["007", "1", "NA"], None, ["007", "1", None]),
        (["0,5", "2", ""], None, [0.5, 2, None]),
        (["1.1", "1.10", "2"], "binomial", ["1.1", "1.10", "2"]),
        (["1", "2", "doublet"], None, ["1", "2", "doublet"]),
        (["TRUE", "FALSE", "NA"], None, [True, False, None]),
        (["'-x", "1-Mar", "None"], None, ["-x", "1-Mar", "None"]),
    ],
)
def test_a_column_of_labels_gets_its_type(values, family, wanted):
    found = joined("Labels\ncell;type\nc;{2}\na;{0}\nb;{1}\n".format(*values), family=family)["type"]
    assert [None if pd.isna(value) else value for value in found] == wanted


def test_cells_on_one_side_only_are_reported(caplog):
    with pytest.warns(UserWarning, match="1 cells of the reference are not in 'labels.csv'.*'b'"):
        obs = joined("type,use\nc,T,TRUE\nz,B,TRUE\na,B,FALSE\n", mask="use")
    assert (obs["type"].fillna("").tolist(), obs["use"].tolist()) == (["B", "", "T"], [False, False, True])
    assert "1 cells of 'labels.csv' are not in the reference: 'z'" in caplog.text


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("cell,kind\na,B\n", {}, "no column 'type'.*'cell', 'kind'"),
        ("cell,type\na,B\n", {"groups": "donor"}, "no column 'donor'"),
        ("cell,type\na-1,B\n", {}, r"No cell of the reference \('a', 'b', 'c'\).*\('a-1'\)"),
        ("cell,type\na,B\nb,T\na,T\n", {}, "line 4: the cell 'a' has other values in line 2"),
        ("cell,type\na,B\n", {"cells": "aab"}, "more than once in the reference: 'a'"),
        ("cell,type\na-1,B\na+1,T\n", {"cells": ["a.1"]}, "No cell"),
        ("cell,type\na,0.5\nb,#DIV/0!\nc,2\n", {}, "line 3: '#DIV/0!' is no number"),
        ("cell,type,type\na,B,T\n", {}, "several columns"),
        ("donor,type,\na,d1,B\nb,d2,T\n", {}, "too far left"),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(text, options, message):
    with pytest.raises((ValueError, KeyError), match=message):
        joined(text, **options)


def write_matrix(adata, prefix="", ending="", version=3):
    values, genes = adata.layers["counts"].T.astype(int), adata.var.reset_index().iloc[:, ::-1]
    if version == 3:
        values = np.vstack([values.toarray(), np.ones(adata.n_obs, int)])
        genes = pd.DataFrame(
            [*genes.assign(kind="Gene Expression").to_numpy().tolist(), ["a", "CD3", "Antibody Capture"]]
        )
    Path("folder").mkdir(exist_ok=True)
    with (gzip.open if ending else open)(f"folder/{prefix}matrix.mtx{ending}", "wb") as file:
        io.mmwrite(file, values)
    lists = {"barcodes": pd.Series(adata.obs_names), "features" if version == 3 else "genes": genes}
    for name, rows in lists.items():
        rows.to_csv(f"folder/{prefix}{name}.tsv{ending}", sep="\t", header=False, index=False)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("prefix", "ending"), [("", ""), ("", ".gz"), ("GSM12_lung_", ".gz"), ("GSM12.", "")])
def test_matrix_folders(query, prefix, ending, version):
    write_matrix(query, prefix, ending, version)
    assert assert_annotates("folder", query).var["gene_ids"].tolist() == query.var["id"].tolist()


def test_one_sample_of_several_is_named_by_its_matrix(adata, query, refused):
    write_matrix(adata, "GSM1_", ".gz")
    write_matrix(query, "GSM2_", ".gz")
    assert "2 samples: 'GSM1_matrix.mtx.gz', 'GSM2_matrix.mtx.gz'. Name one" in refused(PREDICT.format("folder"))
    Path("folder/GSM2_features.tsv.gz").unlink()
    line = PREDICT.format("folder/GSM2_matrix.mtx.gz")
    assert "needs its features beside it, in 'GSM2_features.tsv'" in refused(line)
    assert "would overwrite" in refused(line.replace("out.h5ad", "folder/GSM2_barcodes.tsv.gz"))
    Path("folder/GSM1_features.tsv.gz").rename("folder/GSE9_features.tsv.gz")
    assert_annotates("folder/GSM2_matrix.mtx.gz", query)


def test_a_broken_matrix_folder_is_refused(query, refused):
    write_matrix(query, version=2)
    Path("folder/barcodes.tsv").write_text("a\nb\n")
    assert "300 by 150, but 'genes.tsv' lists 300 genes and 'barcodes.tsv' 2" in refused(PREDICT.format("folder"))
    Path("folder/matrix.mtx").write_bytes(b"".join(Path("folder/matrix.mtx").read_bytes().splitlines(True)[:50]))
    assert "truncated" in refused(PREDICT.format("folder"))
    Path("other").mkdir()
    Path("other/matrix.mtx").touch()
    assert "Pass one of: 'folder', 'other'" in refused(PREDICT.format("."))


def write_mudata(query, rna, other):
    with h5py.File("cells.h5mu", "w", userblock_size=512) as file:
        cells = ad.AnnData(query.layers["counts"], obs=query.obs[[]], var=query.var)
        ad.io.write_elem(file, "mod", {other: cells[:, :5].copy(), rna: cells})
        ad.io.write_elem(file, "obs", query.obs.iloc[::-1])


@pytest.mark.parametrize("large", [False, True])
def test_mudata_gives_its_rna_with_the_shared_labels(query, monkeypatch, large):
    monkeypatch.setattr(reading, "LARGE_BYTES", 0 if large else 10**9)
    write_mudata(query, "RNA", "ADT")
    assert assert_annotates("cells.h5mu", query).obs["type"].tolist() == query.obs["type"].tolist()
    assert main(["fit", "cells.h5mu", "--key", "type", "--alpha", "0.05", "--n-jobs", "1", "-o", "new.h5"]) == 0
    assert "GENE16" in sdl.read_model("new.h5").genes


def test_a_modality_that_cannot_be_told_is_named(query, refused):
    write_mudata(query, "second", "first")
    assert "it has 'first', 'second'. Name one with `--modality`" in refused(PREDICT.format("cells.h5mu"))
    assert "no modality 'rna'" in refused(PREDICT.format("cells.h5mu --modality rna"))
    assert_annotates("cells.h5mu --modality second", query)


@pytest.mark.parametrize("large", [False, True])
def test_a_misspelt_counts_layer_lists_the_files_layers(query, refused, monkeypatch, large):
    monkeypatch.setattr(reading, "LARGE_BYTES", 0 if large else 10**9)
    query.write_h5ad("cells.h5ad")
    message = refused("fit cells.h5ad --key type --counts-layer count -o out.h5")
    assert "`--counts-layer`: there is no layer 'count'. The layers are: 'counts'" in message


@pytest.mark.filterwarnings("ignore:.*[Zz]arr")
@pytest.mark.parametrize("name", ["cells.h5ad", "cells.zarr"])
def test_nullable_strings_survive_annotation(query, name):
    cells = with_matrix(query, query.layers["counts"])
    cells.obs["note"] = pd.array([None, *query.obs_names[1:]], "string")
    cells.obs["barcode"] = pd.array(query.obs_names, "string")  # All distinct, so never made a category
    with ad.settings.override(allow_write_nullable_strings=True):
        (cells.write_h5ad if name.endswith("h5ad") else cells.write_zarr)(name, convert_strings_to_categoricals=False)
    notes = assert_annotates(name, query).obs["note"]
    assert (notes.isna().sum(), notes.iloc[1]) == (1, "cell1")


def test_python_reads_what_the_command_reads(query):
    query.write_h5ad("whole.h5ad")
    found = sdl.read_cells("whole.h5ad")
    np.testing.assert_array_equal(dense(found.layers["counts"]), dense(query.layers["counts"]))
    pd.testing.assert_frame_equal(found.obs, query.obs)
    Path("table.csv").write_text("gene,c1,c2\nACTB,1,0\nCD4,2,5\nB2M,0,3\n", encoding="utf-8")
    assert sdl.read_cells("table.csv").to_df().to_dict("list") == {"ACTB": [1, 0], "CD4": [2, 5], "B2M": [0, 3]}
    assert sdl.read_cells(Path("table.csv"), genes_in="columns").shape == (3, 2)


@pytest.mark.parametrize(
    ("path", "options", "error", "cause"),
    [
        ("table.csv", {}, ValueError, 'Pass `genes_in="rows"` or `genes_in="columns"`'),
        ("table.csv", {"genes_in": "row"}, ValueError, "`genes_in`.*'rows'"),
        ("table.csv", {"modality": "rna"}, ValueError, "`modality` is for .h5mu files"),
        ("absent.csv", {}, FileNotFoundError, "no file or folder 'absent.csv'"),
        (3, {}, TypeError, "`path` must be"),
    ],
)
def test_python_is_told_of_arguments_and_not_of_flags(path, options, error, cause):
    Path("table.csv").write_text("x,c1,c2\na,1,0\nb,2,5\n", encoding="utf-8")
    with pytest.raises(error, match=cause) as raised:
        sdl.read_cells(path, **options)
    assert "--" not in str(raised.value)

import gzip
import json
import logging
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sc_droplasso._anndata.references import References
from sc_droplasso._data.gene_names import QueryNames

GENES = ["MS4A1", "CD79A", "CD3D", "CD3E", "IL7R", "NKG7", "GNLY", "LYZ", "IGJ", "T", "CD4", "CD14", "odd-"]
QUERY = QueryNames(np.array(GENES, object), dict, [])
PLAIN = {"B": {"MS4A1": 1, "CD79A": 1}, "T": {"CD3D": 1, "CD3E": 1, "IL7R": 1}, "NK": {"NKG7": 1}}
SIGNED = PLAIN | {"NK": {"NKG7": 1, "CD3D": -1}}
ROWS = [(name, gene, sign) for name, genes in SIGNED.items() for gene, sign in genes.items()]


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model_of(reference, query=QUERY):
    return References.read(reference, "droplasso").models(query, [])[0]


def lists_of(reference, query=QUERY):
    model = model_of(reference, query)
    assert model.is_list
    signs = zip(model.classes, model.profiles.mean - 1, strict=True)
    return {name: {str(model.stats.genes[j]): int(row[j]) for j in np.flatnonzero(row)} for name, row in signs}


def saved(text, name="list.csv"):
    Path(name).write_text(text, encoding="utf-8")
    return name


def lines(header, row, rows=ROWS):
    return "\n".join([header, *(row.format(*each) for each in rows)]).strip("\n") + "\n"


UNSIGNED = [row for row in ROWS if row[2] > 0]
PLAIN_FILES = {
    "long": lines("type,gene", "{},{}", UNSIGNED),
    "no header": lines("", "{},{}", UNSIGNED),
    "genes first": lines("", "{1}\t{0}", UNSIGNED),
    "other titles": lines("Marker gene;Who", "{1};{0}", UNSIGNED),
    "title line": "Table S1\n\n" + lines("cell_type,gene,tissue", "{},{},blood", UNSIGNED),
    "context": lines("organ,who,gene,description", "blood,{},{},a protein", UNSIGNED),
    "two names": lines("cell type,label,gene", "{0},{0} cell,{1}", UNSIGNED),
    "merged cells": "type,gene\nB,MS4A1\n,CD79A\nT,CD3D\n,CD3E\n,IL7R\nNK,NKG7\n",
    "fields": 'name,markers\nB,"MS4A1, CD79A"\nT,"IL7R, [CD3D, CD3E]"\nNK,NKG7\n',
    "spaces": "B\tMS4A1 CD79A\nT\tCD3D CD3E IL7R\nNK\tNKG7\n",
    "printed lists": "type,genes\nB,\"['MS4A1', 'CD79A']\"\nT,\"['CD3D', 'CD3E', 'IL7R']\"\nNK,['NKG7']\n",
    "columns": "B,T,NK\nMS4A1,CD3D,NKG7\nCD79A,CD3E,\n,IL7R,\n",
    "columns of pandas": ",B,T,NK\n0,MS4A1,CD3D,NKG7\n1,CD79A,CD3E,\n2,,IL7R,\n",
    "columns of R": '"B" "T" "NK"\n"1" "MS4A1" "CD3D" "NKG7"\n"2" "CD79A" "CD3E" NA\n"3" NA "IL7R" NA\n',
    "ragged rows": "B,MS4A1,CD79A\nT,CD3D,CD3E,IL7R\nNK,NKG7\n",
    "padded rows": "NK,NKG7,,\nB,MS4A1,CD79A,\nT,CD3D,CD3E,IL7R\n",
    "numbered genes": "type,marker1,marker2,marker3\nB,MS4A1,CD79A,\nT,CD3D,CD3E,IL7R\nNK,NKG7,,\n",
    "matrix": "Gene,B,T,NK\nMS4A1,1,0,0\nCD79A,1,0,0\nCD3D,0,1,0\nCD3E,0,1,0\nIL7R,0,1,0\nNKG7,0,0,1\n",
    "matrix of types": ",MS4A1,CD79A,CD3D,CD3E,IL7R,NKG7\nB,1,1,0,0,0,0\nT,0,0,1,1,1,0\nNK,0,0,0,0,0,1\n",
    "antigens": "type,gene\nB,CD20\nB,Ms4a1\nB,CD79a\nT,CD3D\nT,CD3E\nT,CD127\nNK,NKG7\n",
    "CellMarker": lines("cellType\tcellName\tgeneSymbol", "Normal cell\t{}\t{}", UNSIGNED[:-1])
    + "Cancer cell\tNK\tNKG7",
}
SIGNED_FILES = {
    "suffixes": "B\tMS4A1+, CD79A+\nT\tCD3D, CD3E, IL7R+\nNK\tNKG7+, CD3D\N{MINUS SIGN}\n",
    "decoupler": lines("source,target,weight", "{},{},{}"),
    "Seurat": lines("p_val,avg_log2FC,pct.1,p_val_adj,cluster,gene", "{1},1e-300,{2}.5,0.9,1e-9,{0},{1}"),
    "decimal commas": lines("group;names;logfoldchanges", "{};{};{},25"),
    "plain fold change": lines("type,gene,fold change", "{},{},3.5", UNSIGNED) + "NK,CD3D,0.2\n",
    "direction": lines("type,gene,direction", "{},{},up", UNSIGNED) + "NK,CD3D,down\n",
    "scType": "cellName,geneSymbolmore1,geneSymbolmore2,shortName\n"
    'B,"MS4A1,CD79A",,x\nT,"CD3D,CD3E,IL7R",,x\nNK,NKG7,CD3D,y',
    "two columns": "who;positive;negative\nB;MS4A1,CD79A;\nT;CD3D,CD3E,IL7R;\nNK;NKG7;CD3D\n",
    "Garnett": "# blood\n>B\nexpressed: MS4A1, CD79A\nreferences: https://a.b\n\n>T\nexpressed: CD3D,CD3E\n"
    "expressed above: IL7R 2\n>NK # killers\nexpressed: NKG7\nnot expressed: CD3D\n",
    "JSON": json.dumps({"B": ["MS4A1", "CD79A"], "T": "CD3D, CD3E, IL7R", "NK": ["NKG7", "CD3D-"]}, indent=1),
}


@pytest.mark.parametrize("layout", [*PLAIN_FILES, *SIGNED_FILES])
def test_each_layout_gives_the_same_lists_however_it_is_saved(layout):
    text, wanted = (PLAIN_FILES[layout], PLAIN) if layout in PLAIN_FILES else (SIGNED_FILES[layout], SIGNED)
    windows = text.replace("\n", "\r\n")
    for content in (text.encode(), windows.encode("utf-8-sig"), windows.encode("utf-16"), gzip.compress(text.encode())):
        Path("list.txt").write_bytes(content)
        assert lists_of("list.txt") == wanted


@pytest.mark.parametrize("layout", ["long", "no header", "fields", "columns", "columns of pandas", "matrix", "Seurat"])
def test_a_frame_and_a_workbook_are_read_like_their_file(layout):
    pytest.importorskip("openpyxl")
    name = saved((PLAIN_FILES | SIGNED_FILES)[layout])
    frame = pd.read_csv(name)
    frame.to_excel("list.xlsx", startrow=2, startcol=1, index=False)
    assert lists_of(frame) == lists_of(frame.convert_dtypes()) == lists_of("list.xlsx") == lists_of(name)


def test_a_workbook_may_have_a_sheet_for_each_type(monkeypatch):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("list.xlsx") as book:
        for name, genes in SIGNED.items():
            pd.Series(genes, name="avg_log2FC").to_excel(book, sheet_name=name)
    assert lists_of("list.xlsx") == SIGNED
    with pd.ExcelWriter("list.xlsx", mode="a") as book:
        pd.DataFrame({"About": ["x"], "Year": [2020]}).to_excel(book, sheet_name="Notes")
    with pytest.raises(ValueError, match=r"different columns.*'Notes'"):
        lists_of("list.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ValueError, match=r"\[excel\]"):
        lists_of("list.xlsx")


def test_lists_in_pandas_and_in_a_gmt_file():
    series = pd.Series({name: list(genes) for name, genes in PLAIN.items()})
    gmt = saved("B\t\tMS4A1\tCD79A\nT\tabout\tCD3D\tCD3E\tIL7R\nNK\tna\tNKG7\n", "list.gmt")
    assert lists_of(series) == lists_of(series.explode()) == lists_of(series.to_frame("x")) == lists_of(gmt) == PLAIN


def test_types_may_be_numbers_or_be_named_like_genes():
    assert list(lists_of(saved("0,MS4A1\n0,CD79A\n1,CD3D\n"))) == ["0", "1"]
    assert list(lists_of(saved("CD4,IL7R\nCD4,CD3D\nCD14,LYZ\nB,MS4A1\n"))) == ["CD4", "CD14", "B"]
    assert list(lists_of(saved("CD4,CD14\nIL7R,LYZ\nCD3D,CD14\n"))) == ["CD4", "CD14"]
    assert list(lists_of(saved("type,gene\nLYZ,CD14\nGNLY,NKG7\n"))) == ["LYZ", "GNLY"]


def test_a_subtype_of_garnett_has_its_parents_markers():
    text = ">T\nexpressed: CD3D\n>helper\nexpressed: CD4\nsubtype of: T\n"
    assert lists_of(saved(text))["helper"] == {"CD3D": 1, "CD4": 1}


def test_a_sign_is_part_of_a_name_that_the_query_has_and_lacking_wins():
    found = lists_of({"a": ["odd-", "JCHAIN"], "b": ["LYZ", "CD20", "MS4A1-"]})
    assert found == {"a": {"odd-": 1, "IGJ": 1}, "b": {"LYZ": 1, "MS4A1": -1}}


def test_lost_markers_are_listed():
    with pytest.warns(UserWarning, match="2 of the 4 markers match no gene.*'CD16', 'CD3'"):
        assert lists_of({"T": ["CD3", "CD3D"], "NK": ["CD16", "NKG7"]}) == {"T": {"CD3D": 1}, "NK": {"NKG7": 1}}


def test_a_whole_ranking_gives_its_best_genes_of_either_sign(caplog):
    genes = np.array([f"g{number}" for number in range(400)], object)
    query, scores = QueryNames(genes, dict, []), np.linspace(9, -9, 400)
    parts = [
        pd.DataFrame({"group": name, "names": genes, "scores": sign * scores}) for name, sign in (("a", 1), ("b", -1))
    ]
    ranking = pd.concat(parts).sample(frac=1, random_state=0)
    with caplog.at_level(logging.INFO):
        assert lists_of(ranking, query)["a"] == dict.fromkeys(genes[:50], 1) | dict.fromkeys(genes[-50:], -1)
    assert "types in column 'group' and the genes in column 'names'" in caplog.text
    ranking["pvals_adj"] = np.where(ranking["scores"].abs() > scores[10], 0, 1)
    assert lists_of(ranking, query)["b"] == dict.fromkeys(genes[:10], -1) | dict.fromkeys(genes[-10:], 1)
    assert set(lists_of({"a": genes, "b": genes[::-1]}, query)["b"]) == set(genes[200:])


def profiles(seed=0):
    values = np.random.default_rng(seed).lognormal(0, 1, (60, 3)) * np.geomspace(1, 100, 60)[:, None]
    return pd.DataFrame(values.round(2), [f"g{number}" for number in range(60)], ["B", "T", "NK"])


TABLE_QUERY = QueryNames(profiles().index.to_numpy(object), dict, [])


@pytest.mark.parametrize(
    "reshape",
    [
        lambda table: table.reset_index(),
        lambda table: table.reset_index().assign(about="a protein"),
        lambda table: table.assign(symbol=table.index).reset_index(drop=True),
        lambda table: (
            table.reset_index().set_index([np.arange(60) + 900, [f"{k}_at" for k in range(60)]]).reset_index()
        ),
        lambda table: table.T.reset_index(),
        lambda table: table.reset_index().melt("index", var_name="Cell type", value_name="nTPM"),
    ],
)
def test_profiles_may_have_ids_descriptions_or_a_long_form(reshape):
    wanted, table = model_of(profiles(), TABLE_QUERY), reshape(profiles())
    table.to_csv("table.csv", sep=";", decimal=",", index=False)
    for found in (model_of(each, TABLE_QUERY) for each in (table, "table.csv")):
        assert found.classes == wanted.classes
        np.testing.assert_allclose(found.log_profiles.mean, wanted.log_profiles.mean)


@given(st.integers(0, 99), st.sampled_from(["z", "centred", "range", "highest", "sum"]))
def test_a_table_that_is_scaled_by_gene_is_refused_and_no_other(seed, how):
    table = profiles(seed).T
    centred = table - table.mean()
    scaled = {
        "z": centred / table.std(),
        "centred": centred,
        "highest": table / table.max(),
        "sum": table / table.sum(),
    }
    scaled["range"] = (table - table.min()) / (table.max() - table.min())
    with pytest.raises(ValueError, match="scaled by gene"):
        model_of(scaled[how].round(3), TABLE_QUERY)
    assert not model_of(np.log(table) - 2, TABLE_QUERY).is_list


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lineage,subtype,gene\nT,naive,IL7R\nT,memory,CD3D\nB,naive,MS4A1\n", "'lineage', 'subtype'"),
        ("a,b,gene\nT,naive,IL7R\nT,memory,CD3D\nB,naive,MS4A1\n", "'a', 'b'"),
        ("MS4A1,CD3D\nCD79A,CD3E\n", "no names of types"),
        ("MS4A1\nCD79A\nCD3E\n", "no names of types"),
        ("type,gene\nB,MS4A1\nB,CD79A\n,CD3D\n", "line 4: a row has no type"),
        ("gene,B,T\nLYZ,1,2\nCD3D,NA,3\nCD4,1,1\n", "line 3: the row 'CD3D' has NaN"),
        ("gene,B,T\nLYZ,1,2\nCD3D,l0,3\nCD4,1,1\n", "'l0' in the column 'B'"),
        ("LYZ,1,2\nCD3D,5,3\nCD4,1,1\n", "Add a header"),
        ("gene;B;T\nLYZ;1,5;2\nCD3D;2.5;3\n", "line 2: '1,5' has a comma, but '2.5' in line 3"),
        ("type,gene\nB,x1\nT,x2\n", "no gene in common"),
        ("type,gene,weight\nB,MS4A1,1\nT,CD3D,2\nT,LYZ,(1)\nT,CD4,1\n", r"line 4: '\(1\)'"),
        (">B\nMS4A1\n", "line 2.*Garnett"),
        ('{"B": 1', "JSON"),
        ('{"B": {"MS4A1": 1}}', "list of genes"),
        ("PK\x03\x04 cut", "workbook"),
        ("# nothing\n", "empty"),
    ],
)
def test_what_cannot_be_read_is_refused_for_its_cause(text, message):
    with pytest.raises(ValueError, match=message):
        model_of(saved(text))


@pytest.mark.parametrize("reference", [{"B": "MS4A1", "T": "CD3D"}, pd.DataFrame(ROWS), profiles()])
def test_a_query_of_ids_is_told_its_column_of_symbols(reference):
    symbols = np.array([*GENES, *profiles().index], object)
    query = QueryNames(np.array([f"ENSG{k:011}" for k in range(len(symbols))], object), lambda: {"name": symbols}, [])
    with pytest.raises(ValueError, match="gene_symbols='name'"):
        model_of(reference, query)

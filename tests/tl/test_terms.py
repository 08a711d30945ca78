"""Labels in the words of the Cell Ontology."""

import lzma
from importlib import resources

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import QUICK, SHARED, needs_shared, round_trip, toy

import sc_droplasso as sdl
from sc_droplasso._ontology.graph import Graph, Hierarchy, ontology

B_CELL, T_CELL, NK_CELL = "CL:0000236", "CL:0000084", "CL:0000623"


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("B cell", ["B", "b cells", "B_cell", "Bcells", "3: B-lymphocytes", "CL_0000236", "large B 2"]),
        ("natural killer cell", ["NK", "NK cells", "NaturalKillerCells", "CD56+ NK"]),
        ("CD4-positive, alpha-beta T cell", ["CD4 T", "T cells CD4+", "T_CD4", "CD4Tcell"]),
        ("naive thymus-derived CD8-positive, alpha-beta T cell", ["Naive CD8 T", "CD8+ naïve T cells"]),
        ("gamma-delta T cell", ["γδ T", "gdT"]),
        ("macrophage", ["Mac2", "Macrophages B", "Macrophage_Apoe high"]),
        ("lymphocyte", ["T/NK", "B & T cells"]),
        ("mature NK T cell", ["NKT", "NK T cells"]),
        ("pulmonary alveolar type 2 cell", ["AT2", "Alveolar type II"]),
        (None, ["0", "cluster 3", "control", "A", "Batch B", "Tumor", "T cell doublet", "Beta-like", "", None, 7]),
        (None, ["T / fibroblast", "Enterocyte progenitor", "IFN-beta", "$x_1$", "细胞"]),
    ],
)
def test_labels_as_people_write_them(name, labels):
    assert [sdl.get.terms([label])["name"][0] for label in labels] == [name] * len(labels)


def test_the_table_keeps_order_and_says_how():
    table = sdl.get.terms(pd.Categorical(["T cell", "NK", "x", B_CELL, "T cell", "stressed T"]))
    assert table["term"].tolist() == [T_CELL, NK_CELL, None, B_CELL, T_CELL, T_CELL]
    assert table["matched"].tolist() == ["name", "abbreviation", None, "id", "name", "broader"]
    assert sdl.get.terms(["alpha", "beta", "acinar"])["name"][2] == "pancreatic acinar cell"
    assert sdl.get.terms(["acinar", "T", "B"])["name"][0] == "acinar cell"


@given(st.text(max_size=40))
def test_any_text_gets_a_known_term_or_none(label):
    (term,) = sdl.get.terms([label])["term"]
    assert term is None or term in ontology().names


def test_every_name_matches_itself_and_the_files_are_small_and_credited():
    graph = ontology()
    assert sdl.get.terms(graph.names.values())["name"].tolist() == list(graph.names.values())
    for name, most, credit in (("_ontology/cell_ontology", 200_000, b"CC BY 4.0"), ("_data/aliases", 400_000, b"NCBI")):
        content = resources.files("sc_droplasso").joinpath(f"{name}.txt.xz").read_bytes()
        assert len(content) < most
        assert credit in lzma.decompress(content)[:100]


@needs_shared
def test_the_graph_agrees_with_a_table_of_all_ancestors():
    table = pd.read_csv(SHARED / "data" / "cell_ontology.csv.gz", keep_default_na=False)
    for term, ancestors in zip(table["id"], table["ancestors"], strict=True):
        # A few terms reach the root only through other ontologies.
        assert ontology().above(term) | {"CL:0000000"} == {term, "CL:0000000", *ancestors.split()}


@given(st.integers(0, 1000))
def test_the_finest_sure_node_is_found_among_several_parents(seed):
    rng = np.random.default_rng(seed)
    graph = Graph({str(node): list(map(str, rng.integers(node + 1, 10, 2))) for node in range(9)})
    own = list("01234")
    proba = rng.dirichlet([0.3] * 5, 20)
    hierarchy = Hierarchy.of(graph, own)
    nodes, sums = hierarchy.finest_sure(proba, proba.argmax(axis=1), 0.8)
    for row, node, found in zip(proba, nodes, sums, strict=True):
        members = {each: [each in graph.above(name) for name in own] for each in graph.above(own[row.argmax()])}
        sure = [each for each in members if row[members[each]].sum() >= 0.8]
        assert sum(members[hierarchy.nodes[node]]) == min(sum(members[each]) for each in sure)
        assert found == pytest.approx(row.max() if row.max() >= 0.8 else row[members[hierarchy.nodes[node]]].sum())


def fitted_as(names, seed=0, **options):
    cells = toy(seed=seed)
    cells.obs["type"] = cells.obs["type"].astype(str).map(dict(zip(("B", "NK", "T"), names, strict=True)))
    cells.obs["type"] = [name.split("|")[row // 3 % len(name.split("|"))] for row, name in enumerate(cells.obs["type"])]
    return sdl.tl.fit(cells, "type", copy=True, **QUICK | options)


def test_subsets_in_doubt_are_sure_of_their_lineage(query, tmp_path):
    sdl.tl.predict(query, fitted_as(["B", "odd", "CD4 T|CD8 T"]), min_confidence=0.9)
    obs = round_trip(query, tmp_path, "h5ad").obs.astype("string").fillna("")
    commonest = obs.groupby("type")[[f"droplasso_{name}" for name in ("term", "sure_term", "sure_label")]].agg(
        lambda values: values.mode()[0]
    )
    assert commonest.to_numpy().tolist() == [
        [B_CELL, B_CELL, "B cell"],
        ["", "", "odd"],
        ["", ontology().ids["mature alpha-beta T cell"], "mature alpha-beta T cell"],
    ]
    assert sdl.get.clusters(query, "type")["sure_label"].tolist() == ["B cell", "odd", "mature alpha-beta T cell"]


def test_a_model_stores_its_terms_and_a_prediction_overrides_them(adata, query, tmp_path):
    adata.obs["cell_type"] = adata.obs["type"]
    adata.obs["cell_type_ontology_term_id"] = adata.obs["type"].map(
        {"B": "CL:0000788", "NK": "unknown", "T": "CL:9999999"}
    )
    sdl.get.model(sdl.tl.fit(adata, "cell_type", copy=True, **QUICK)).write(tmp_path / "model.h5")
    assert sdl.read_model(tmp_path / "model.h5").info["terms"] == {"B": "CL:0000788", "NK": "", "T": "CL:9999999"}
    (tmp_path / "terms.csv").write_text("label,term\nNK,mast cell\nB,none\n")
    for terms in ({"NK": "CL:0000097", "B": None}, tmp_path / "terms.csv"):
        sdl.tl.predict(query, tmp_path / "model.h5", terms=terms)
        assert list(query.obs["droplasso_term"].cat.categories) == ["CL:0000097", "CL:9999999"]
    with pytest.raises(ValueError, match="'B' 'nonsense', which is no term"):
        sdl.tl.predict(query, tmp_path / "model.h5", terms={"B": "nonsense"})
    with pytest.raises(KeyError, match="must map labels to terms"):
        sdl.tl.fit(adata, "type", terms={B_CELL: "B"})


def test_an_override_for_a_mistyped_label_is_named(fitted, query, caplog):
    with caplog.at_level("INFO", logger="sc_droplasso"):
        sdl.tl.predict(query, fitted, terms={"B": B_CELL, "NK\xa0": NK_CELL})
    assert "ignored: 'NK\\xa0'." in caplog.text


def test_classes_of_one_term_are_one_if_their_profiles_agree(fitted, query):
    both = [fitted, fitted_as(["B lymphocyte", "natural killer cell", T_CELL], 2)]
    sdl.tl.predict(query, both)
    assert list(sdl.get.probabilities(query)) == ["B", "NK", "T"]
    assert (query.obs["droplasso_confidence"] > 0.9).mean() > 0.9
    assert set(sdl.get.explain(query, both)["label"]) == {"B", "NK", "T"}
    with pytest.warns(UserWarning, match=r"same profile.*'B \| natural killer cell'"):
        sdl.tl.predict(query, [fitted, fitted_as(["natural killer cell", "B lymphocyte", "T"], 2)])
    assert sdl.get.probabilities(query).shape[1] == 5


def test_a_broad_class_does_not_compete_with_its_subsets(query):
    sdl.tl.predict(query, [fitted_as(["B", "T", "T"]), fitted_as(["B", "CD8 T", "CD4 T"], 2)])
    wanted = query.obs["type"].map({"B": "B", "NK": "CD8 T", "T": "CD4 T"}).astype(str)
    assert (query.obs["droplasso_label"].astype(str) == wanted).mean() > 0.95
    assert (query.obs["droplasso_confidence"] > 0.9).mean() > 0.8
    # The subsets of one reference need not cover the broad class of another.
    sdl.tl.predict(query, [fitted_as(["B", "T", "T"]), fitted_as(["B", "x", "CD4 T"], 2, groups=["B", "CD4 T"])])
    assert (query.obs["droplasso_label"][query.obs["type"] == "NK"] == "T").mean() > 0.9


@pytest.mark.parametrize("groups", [["NK", "CD4 T"], ["NK", "T cell"], [NK_CELL, T_CELL]])
def test_groups_limits_the_labels_and_other_types_are_novel(query, groups):
    reference = fitted_as(["B", "NK", "CD4 T"])
    sdl.tl.predict(query, reference, groups=groups)
    assert set(query.obs["droplasso_label"]) == set(query.obs["droplasso_runner_up"]) == {"NK", "CD4 T"}
    assert (query.obs["droplasso_novel"] == (query.obs["type"] == "B")).mean() > 0.95
    np.testing.assert_allclose(sdl.get.probabilities(query)[["NK", "CD4 T"]].sum(axis=1), 1)
    assert set(sdl.get.explain(query, reference)["runner_up"]) == {"NK", "CD4 T"}
    with pytest.raises(KeyError, match="'neuron', which is no class"):
        sdl.tl.predict(query, reference, groups="neuron")

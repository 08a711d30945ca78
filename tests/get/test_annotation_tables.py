import numpy as np
import pytest
from support import N_MARKERS, QUICK, toy, with_matrix

import sc_droplasso as sdl


@pytest.fixture
def query():
    query = toy(240, seed=1, classes=["B", "NK", "T", "new"])
    query.obs["cluster"] = np.where((query.obs["type"] == "T") | (np.arange(240) % 8 == 1), "mixed", query.obs["type"])
    return query


def test_the_cluster_table_is_the_summary_of_obs(fitted, query):
    sdl.tl.predict(query, fitted)
    table, groups = sdl.get.clusters(query, "cluster"), query.obs.groupby("cluster")
    assert table.loc["mixed", ["label", "runner_up", "n_cells"]].tolist() == ["T", "NK", 90]
    assert table.loc["mixed", ["share", "runner_up_share"]].tolist() == pytest.approx([2 / 3, 1 / 3])
    assert table["runner_up"].isna()["B"]
    np.testing.assert_allclose(table["confidence"], groups["droplasso_confidence"].mean()[table.index])
    np.testing.assert_allclose(table["novel_share"], groups["droplasso_novel"].mean()[table.index])
    assert table["novel_share"].idxmax() == "new"


@pytest.mark.filterwarnings("ignore:The query")
@pytest.mark.parametrize("kind", ["plain", "adapted", "counts", "fewer genes"])
def test_contributions_add_up_to_the_log_odds_that_predict_gave(query, kind):
    reference = sdl.tl.fit(toy(fold_change=2), "type", copy=True, **QUICK)
    query = query[:, ::2].copy() if kind == "fewer genes" else query
    sdl.tl.predict(query, reference, adapt=kind == "adapted", layer="counts" if kind == "counts" else None)
    log_proba = np.log(sdl.get.probabilities(query))
    for name, rows in sdl.get.explain(query, reference, groupby="cluster").groupby("group"):
        cells, (label, rival) = log_proba[query.obs["cluster"] == name], rows[["label", "runner_up"]].iloc[0]
        assert rows["contribution"].sum() == pytest.approx(np.mean(cells[label] - cells[rival]), abs=1e-4)
        assert rows["log_odds"].iloc[0] == pytest.approx(rows["contribution"].sum(), abs=1e-4)


def test_markers_explain_a_label_and_new_genes_a_novel_cluster(fitted, query):
    sdl.tl.predict(query, fitted, adapt=True)
    table = sdl.get.explain(query, fitted, groupby="cluster").dropna(subset="gene")
    table["owner"] = query.var_names.get_indexer(table["gene"]) // N_MARKERS
    rows = table[table["group"] == "B"]
    assert set(rows["owner"][:8]) <= {0, ["B", "NK", "T"].index(rows["runner_up"].iloc[0])}
    new = table[table["evidence"] == "new"]
    assert set(new["group"]) == {"new"}
    assert set(new["owner"][:6]) == {3}


def test_cells_are_chosen_by_name_position_or_mask(fitted, query):
    query = with_matrix(query, query.X)
    wanted = sdl.get.explain(query, fitted, cells=["cell2", "cell6"])
    assert set(wanted["label"]) == {"T"}
    for cells in ([2, 6], np.isin(np.arange(240), [2, 6])):
        assert sdl.get.explain(query, fitted, cells=cells).equals(wanted)
    with pytest.raises(KeyError, match="'typo'"):
        sdl.get.explain(query, fitted, cells=["typo"])

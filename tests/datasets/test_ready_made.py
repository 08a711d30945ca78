"""The download, from a small library of our own on the loopback address, and the real library where it is at hand."""

import errno
import functools
import hashlib
import http.server
import subprocess
import sys
import threading
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from support import QUICK, SHARED, accuracy, needs_shared, round_trip, toy

import sc_droplasso as sdl
from sc_droplasso._cli.main import main
from sc_droplasso._data.gene_names import current_symbols
from sc_droplasso._model.vocabulary import is_below
from sc_droplasso._ontology.graph import ontology
from sc_droplasso.datasets import _references
from sc_droplasso.datasets._references import Library, Table, fetch, library, read_table

rdata = pytest.importorskip("rdata")
pytest.importorskip("pooch")

TYPES = {"B": "B cell", "NK": "natural killer cell", "T": "memory T cell", "hep": "hepatocyte"}
REAL = SHARED / "data" / "cell_profile_library"


def cells(seed, n_cells=200):
    found = toy(n_cells, classes=tuple(TYPES), seed=seed)
    found.var_names = sorted(name for name in set(current_symbols().values()) if name.startswith("ZNF"))[:300]
    return found


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    return tmp_path / "cache"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    tables = []
    for seed, (tissue, columns) in enumerate({"blood": ["B", "NK", "T"], "liver": ["B", "T", "hep"]}.items()):
        study = cells(seed + 5, 400)
        means = np.expm1(study.to_df()).groupby(study.obs["type"].astype(str)).mean().T.astype(float)
        means.index = means.index.astype(object)
        path = tmp_path / "library" / "Human" / f"{tissue}.RData"
        path.parent.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            rdata.write_rda(path, {"profile_matrix": means[columns].assign(mixture=means.mean(axis=1))})
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
        named = {column: TYPES[column] for column in columns}
        tables.append(Table(f"Human/{path.name}", digest, path.stat().st_size, tissue, f"Of {tissue}", named))
    monkeypatch.setattr(_references, "library", lambda: Library("0" * 40, tables, ["B cell"], {}))
    return tmp_path / "library"


@pytest.fixture
def server(folder):
    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            running.n_requests += 1

    running = http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=folder))
    running.n_requests, running.url = 0, f"http://127.0.0.1:{running.server_port}"
    threading.Thread(target=running.serve_forever, args=[0.01], daemon=True).start()
    yield running
    running.shutdown()
    running.server_close()


def files_in(cache):
    return sorted(path.name for path in cache.rglob("*") if path.is_file())


def test_it_is_downloaded_once_and_a_damaged_cache_is_built_again(server, cache, monkeypatch):
    monkeypatch.setenv("SC_DROPLASSO_SOURCE", server.url)
    body = sdl.datasets.reference()
    assert body.classes == ("B cell", "hepatocyte", "memory T cell", "natural killer cell")
    assert body.info["licence"] == "CC BY 4.0"
    assert sdl.datasets.reference("Blood").classes == ("B cell", "memory T cell", "natural killer cell")
    (saved,) = cache.glob("body-*.h5")
    saved.write_bytes(saved.read_bytes()[:900])
    assert sdl.datasets.reference().classes == sdl.read_model(saved).classes == body.classes
    assert server.n_requests == 2


def test_a_folder_may_hold_the_files_at_any_depth(folder):
    assert sdl.datasets.reference("liver", source=folder.parent).classes == ("B cell", "hepatocyte", "memory T cell")


@pytest.mark.parametrize("online", [False, True])
@pytest.mark.parametrize("damage", [lambda content: content[:-20], lambda content: content[:-1] + b"?", None])
def test_a_bad_file_is_refused_and_leaves_nothing(server, folder, cache, damage, online):
    path = folder / "Human" / "blood.RData"
    path.unlink() if damage is None else path.write_bytes(damage(path.read_bytes()))
    with pytest.raises((ValueError, OSError), match=r"blood\.RData.*offline") as caught:
        sdl.datasets.reference(source=server.url if online else folder)
    assert ("cut short or altered" in str(caught.value)) == (damage is not None)
    assert files_in(cache) == []


def test_no_network_a_full_disk_and_an_unknown_tissue_say_how_to_go_on(server, folder, cache, monkeypatch):
    server.shutdown()
    server.server_close()
    with pytest.raises(ConnectionError, match=r"could not be downloaded.*offline"):
        sdl.datasets.reference(source=server.url)
    with pytest.raises(ValueError, match=r"'livr'.*'blood', 'liver'"):
        sdl.datasets.reference("livr", source=folder)

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(OSError, match=r"disk is full.*offline"):
        sdl.datasets.reference(source=folder)
    assert files_in(cache) == []


@pytest.mark.slow
def test_two_processes_can_build_it_at_once(server, cache):
    code = (
        "import pooch; from sc_droplasso.datasets import _references as a; Library, Table = a.Library, "
        f"a.Table; a.library = lambda: {_references.library()!r}; pooch.os_cache = lambda _: {str(cache)!r}; "
        f"print(len(a.reference(source={server.url!r}).classes))"
    )
    running = [subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) for _ in range(2)]
    assert [each.communicate()[0] for each in running] == ["4\n", "4\n"]
    assert [name[:5] for name in files_in(cache)] == ["blood", "body-", "liver"]


def test_it_labels_with_terms_and_without_scores(folder, tmp_path):
    query, body = cells(1), sdl.datasets.reference(source=folder)
    sdl.tl.predict(query, body, adapt=True)
    saved = round_trip(query, tmp_path, "h5ad")
    assert (saved.obs["droplasso_label"].astype(str) == saved.obs["type"].map(TYPES).astype(str)).mean() > 0.95
    assert saved.obs["droplasso_term"].tolist() == [ontology().ids[name] for name in saved.obs["droplasso_label"]]
    few = sdl.tl.predict(query[query.obs["type"] == "B"][:5], body, copy=True)
    assert list(few.obs["droplasso_label"].cat.categories) == ["B cell"]
    assert not len(saved.obs.filter(like="score").columns)
    assert set(sdl.get.explain(query, body)["label"]) == set(body.classes)
    sdl.tl.report(query, "report.html", reference=body, groupby="type")
    assert "Cell Profile Library" in Path("report.html").read_text(encoding="utf-8")
    with pytest.raises(ValueError, match="no DropLasso signature"):
        sdl.get.markers(body)


@pytest.mark.parametrize("adapt", [False, True])
def test_own_labels_win_and_the_other_cells_get_a_name(folder, adapt):
    own = sdl.tl.fit(cells(2), "type", groups=["B", "NK", "T"], terms={"NK": None}, copy=True, **QUICK)
    query, both = cells(1), [sdl.datasets.reference(source=folder), own]
    sdl.tl.predict(query, both, adapt=adapt)
    query.obs["type"] = query.obs["type"].cat.rename_categories({"hep": "hepatocyte"})
    assert accuracy(query) > 0.95
    assert query.obs["droplasso_novel"].mean() < 0.1
    assert ((query.obs["droplasso_reference"] == "0") == (query.obs["type"] == "hepatocyte")).mean() > 0.95
    assert list(query.obs.filter(like="score")) == [f"droplasso_score_{name}" for name in ("B", "NK", "T")]
    np.testing.assert_allclose(sdl.get.probabilities(query).sum(axis=1), 1)
    explained = sdl.get.explain(query, both, groupby="type").groupby("group")
    assert explained["label"].first().tolist() == explained["label"].first().index.tolist()
    np.testing.assert_allclose(explained["contribution"].sum(), explained["log_odds"].first(), atol=1e-4)
    sdl.tl.report(query, "report.html", reference=both)


def test_the_command_lists_saves_and_uses_them(folder, capsys):
    cells(1).write_h5ad("query.h5ad")
    assert main(["references"]) == main(["references", "liver"]) == 0
    assert "hepatocyte" in capsys.readouterr().out
    assert main(["references", "body", "-o", "body.h5", "--source", str(folder)]) == 0
    for name, flags in {"a.csv": "--tissue body", "b.csv": "--model body.h5"}.items():
        assert main(f"predict query.h5ad -o {name} {flags} --groups lymphocyte".split()) == 0
    pd.testing.assert_frame_equal(pd.read_csv("a.csv"), pd.read_csv("b.csv"))
    assert set(pd.read_csv("a.csv")["droplasso_label"]) == set(TYPES.values()) - {"hepatocyte"}


def test_the_catalogue_and_the_manual_agree_with_the_ontology():
    table = sdl.datasets.references().set_index("tissue")
    manual = (Path(__file__).parents[2] / "docs" / "ready_made.md").read_text(encoding="utf-8")
    assert len(table) == 19
    assert set(table["types"].sum()) == set(table.loc["body", "types"]) <= set(ontology().ids)
    assert [name for name in table.loc["body", "types"] if name not in manual] == []
    assert [name for name in table.loc["body", "studies"] if name not in manual] == []


# A term, and a gene that every column at or below it must have among its highest quarter
CLASSIC = {
    "T cell": "CD3D",
    "natural killer cell": "NKG7",
    "mature B cell": "CD79A",
    "plasma cell": "MZB1",
    "macrophage": "AIF1",
    "monocyte": "TYROBP",
    "dendritic cell": "CST3",
    "mast cell": "CPA3",
    "neutrophil": "S100A9",
    "platelet": "PPBP",
    "erythroid lineage cell": "BLVRB",
    "endothelial cell": "EGFL7",
    "fibroblast": "DCN",
    "pericyte": "RGS5",
    "smooth muscle cell": "ACTA2",
    "hepatocyte": "APOA2",
    "cardiac muscle cell": "RYR2",
    "keratinocyte": "KRT14",
    "intestinal epithelial cell": "EPCAM",
    "pancreatic endocrine cell": "SCG5",
    "epithelial cell of proximal tubule": "SLC34A1",
    "glutamatergic neuron": "SV2B",
    "GABAergic interneuron": "GAD1",
    "astrocyte": "SLC1A3",
    "oligodendrocyte": "PLP1",
    "photoreceptor cell": "RCVRN",
    "trophoblast cell": "KRT7",
}


@needs_shared
@pytest.mark.slow
def test_the_real_columns_have_the_classic_markers_of_their_terms(cache):
    types, ids, checked, lacking = library().types("body"), ontology().ids, set(), []
    below = is_below([ids[name] for name in types], [ids[name] for name in CLASSIC])
    for table in library().tables:
        genes, values, codes = read_table(table, fetch(table, str(REAL), cache), types)
        ranks = pd.DataFrame(values, codes, genes).drop(index=-1, errors="ignore").rank(axis=1, pct=True)
        assert len(ranks) == len(table.columns)
        for code, row in ranks.iterrows():
            markers = np.array(list(CLASSIC.values()))[below[code]]
            checked |= set(markers)
            lacking += [(table.path, types[code], str(gene)) for gene in markers if row.get(gene, 0) < 0.75]
    assert checked == set(CLASSIC.values())
    assert lacking == []


@needs_shared
@pytest.mark.slow
def test_the_real_library_labels_human_and_mouse_cells():
    body = sdl.datasets.reference(source=REAL)
    for name, label, wanted in (("pbmc3k", "B", "B cell"), ("baron_mouse", "alpha", "pancreatic A cell")):
        query = ad.read_h5ad(SHARED / "data" / f"{name}.h5ad")
        sdl.tl.predict(query, body, adapt=True)
        is_called = is_below(query.obs["droplasso_term"], [ontology().ids[wanted]])[:, 0]
        assert is_called[query.obs["label"] == label].mean() > 0.9
        assert is_called[query.obs["label"] != label].mean() < 0.05

import gc
import json
import os
import re
import shutil
import subprocess
import sys
import warnings
import weakref
from pathlib import Path

import pandas as pd
import pytest
from support import toy

import sc_droplasso as sdl
from sc_droplasso._cli import reading, writing
from sc_droplasso._cli.commands import output_stems
from sc_droplasso._cli.main import main
from sc_droplasso._report import markup

pytestmark = pytest.mark.filterwarnings("default:The query holds")
BATCH = "--model model.h5 --output-dir out --summary summary.json"


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch, fitted):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(markup.plt.Figure, "savefig", lambda *_, **__: None)
    sdl.get.model(fitted).write("model.h5")
    for seed, name in enumerate(("a", "b", "cpm", "cpm2"), 1):
        query = toy(30 * seed, seed=seed)
        query.X = 100 * query.X.expm1() if "cpm" in name else query.X
        query.obsm["X_umap"] = query.X[:, :2].toarray()
        query.write_h5ad(f"{name}.h5ad")
    Path("bad.h5ad").write_text("not cells")


def run(line):
    return main(line.split())


def summary():
    return {each["input"]: each for each in json.loads(Path("summary.json").read_text())["inputs"]}


def outputs():
    return sorted(path.name for path in Path("out").iterdir())


def test_a_bad_file_is_named_and_the_others_get_what_they_would_alone(capsys):
    assert run(f"predict a.h5ad bad.h5ad absent.csv b.h5ad {BATCH}") == 1
    assert outputs() == ["a.csv", "b.csv"]
    assert re.findall(r"error: (\S+):", capsys.readouterr().err) == ["bad.h5ad", "absent.csv"]
    assert run("predict b.h5ad --model model.h5 --output alone.csv") == 0
    assert Path("alone.csv").read_bytes() == Path("out/b.csv").read_bytes()
    table, found = pd.read_csv("alone.csv"), summary()
    assert found["b.h5ad"] == {
        "input": "b.h5ad",
        "output": str(Path("out/b.csv")),
        "n_cells": 60,
        "n_genes_matched": 300,
        "label_counts": table["droplasso_label"].value_counts().to_dict(),
        "novel_share": table["droplasso_novel"].mean(),
        "warnings": [],
        "error": None,
    }
    assert "not an HDF5 file" in found["bad.h5ad"]["error"]
    assert found["bad.h5ad"]["output"] is None


def test_each_input_gets_its_own_warnings_and_strict_fails_those_alone(capsys, caplog):
    assert run(f"predict cpm.h5ad a.h5ad cpm2.h5ad {BATCH} --quiet") == 0
    assert re.findall(r"sc-droplasso: (\w+): (\S+):", printed := capsys.readouterr().err) == [
        ("warning", "cpm.h5ad"),
        ("warning", "cpm2.h5ad"),
    ]
    assert printed.count("\n") == 2
    assert not caplog.records
    assert [len(each["warnings"]) for each in summary().values()] == [1, 0, 1]
    shutil.rmtree("out")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That hides them, and must not let them pass.
        assert run(f"predict cpm.h5ad a.h5ad cpm2.h5ad {BATCH} --strict") == 1
    assert outputs() == ["a.csv"]
    assert "--strict" in summary()["cpm.h5ad"]["error"]
    assert "Query 2 of 3" in caplog.text


def test_raw_counts_pass_strict(caplog):
    assert run(f"predict a.h5ad {BATCH} --layer counts --strict") == 0
    assert "raw counts" in caplog.text


@pytest.mark.parametrize(
    ("queries", "stems"),
    [
        ("a.h5ad b.csv.gz c.1.zarr d_matrix.mtx.gz e.rds", "a b c.1 d_matrix e"),
        ("s1/outs/m.h5 s2/outs/m.h5 other.h5", "s1_m s2_m other"),
        ("x.h5ad X.csv", "x_h5ad X_csv"),
        ("s1/m.h5 s2/m.h5 s1_m.loom", "s1_m_h5 s2_m s1_m_loom"),
    ],
)
def test_outputs_have_names_of_their_own(queries, stems):
    assert output_stems(list(map(Path, queries.split()))) == stems.split()


def test_what_would_be_overwritten_is_refused(capsys):
    for queries in ("a.h5ad ./a.h5ad", "s/t/m.h5 t/s/m.h5"):
        assert run(f"predict {queries} {BATCH}") == 1
    assert not Path("out").exists()
    toy(30).to_df().T.to_csv("a.csv")
    before = Path("a.csv").read_bytes()
    assert run("predict a.csv b.h5ad --model model.h5 --output-dir .") == 1
    assert Path("a.csv").read_bytes() == before
    assert Path("b.csv").exists()
    assert "would overwrite the input" in capsys.readouterr().err
    with pytest.raises(SystemExit, match="2"):
        run("predict a.h5ad b.h5ad --model model.h5 --output one.csv")


def test_a_bad_model_is_every_inputs_error():
    assert run("predict a.h5ad b.h5ad --model bad.h5ad --output-dir out --summary summary.json") == 1
    assert all("bad.h5ad" in each["error"] for each in summary().values())


def test_an_interrupt_leaves_whole_files_alone(monkeypatch):
    write = pd.DataFrame.to_csv

    def interrupted(table, stream, **options):
        write(table, stream, **options)
        if len(table) == 60:
            raise KeyboardInterrupt

    monkeypatch.setattr(pd.DataFrame, "to_csv", interrupted)
    assert run(f"predict a.h5ad b.h5ad cpm.h5ad {BATCH}") == 130
    assert outputs() == ["a.csv"]
    assert not Path("summary.json").exists()


def test_a_query_is_freed_before_the_next_is_read(monkeypatch):
    seen, alive, read = [], [], reading.read_whole

    def watched(*arguments, **options):
        alive.append(sum(each() is not None for each in seen))
        seen.append(weakref.ref(adata := read(*arguments, **options)))
        return adata

    monkeypatch.setattr(reading, "read_whole", watched)
    gc.disable()
    try:
        assert run(f"predict a.h5ad b.h5ad cpm.h5ad {BATCH}") == 0
    finally:
        gc.enable()
    assert alive == [0, 0, 0]


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.slow
def test_reports_of_one_query_and_of_a_batch(monkeypatch, large):
    monkeypatch.setattr(reading, "LARGE_BYTES", 0 if large else 1e9)
    assert run("predict a.h5ad --model model.h5 -o a.csv --layer counts --report a.html --groupby donor") == 0
    page = Path("a.html").read_text("utf-8")
    assert all(part in page for part in ("layer=counts", "The labels on the embedding", "d3", "Deciding genes"))
    assert run(f"predict a.h5ad bad.h5ad cpm.h5ad {BATCH} --report all.html") == 1
    assert outputs() == ["a.csv", "a.html", "cpm.csv", "cpm.html"]
    assert "The query holds" in Path("out/cpm.html").read_text("utf-8")
    assert all(part in Path("all.html").read_text("utf-8") for part in ('href="./out/a.html"', "not an HDF5 file"))


def test_fit_and_compare_take_the_same_options(monkeypatch):
    adata = toy(160, classes=("control", "treated"))
    adata.write_h5ad("cells.h5ad")
    extras = "--report report.html --summary summary.json"
    assert run(f"fit cells.h5ad --key type --cv 2 -o new.h5 {extras} --strict") == 0
    assert summary()["cells.h5ad"]["label_counts"] == {"control": 80, "treated": 80}
    assert "Cross-validation" in Path("report.html").read_text("utf-8")
    monkeypatch.setattr(writing, "write_table", None)
    with warnings.catch_warnings():
        warnings.simplefilter("default")
        assert run(f"compare cells.h5ad --key type --sample-key donor -o types.csv {extras} --strict") == 1
    assert "too few samples" in summary()["cells.h5ad"]["warnings"][0]


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("snakemake") is None, reason="snakemake is absent")
def test_the_manuals_snakemake_rule(monkeypatch):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    manual = (Path(__file__).parents[2] / "docs" / "pipeline.md").read_text("utf-8")
    Path("Snakefile").write_text(re.search(r"```text\n(SAMPLES.*?)```", manual, re.DOTALL)[1])
    Path("samples").mkdir()
    for source, name in (("a", "one"), ("b", "and two")):
        shutil.copy(f"{source}.h5ad", f"samples/{name}.h5ad")
    subprocess.run(["snakemake", "--cores", "2"], check=True, capture_output=True)
    assert [len(pd.read_csv(f"labels/{name}.csv")) for name in ("one", "and two")] == [30, 60]
    assert Path("labels/overview.html").exists()

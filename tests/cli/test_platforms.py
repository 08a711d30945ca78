"""Further pipelines' folders, stale summaries, and what Windows does differently."""

import os
import re

import pandas as pd
import pytest
from scipy.io import mmwrite

import sc_droplasso as sdl
from sc_droplasso._cli.main import main


@pytest.fixture
def folder(fitted, query, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sdl.get.model(fitted).write("model.h5")
    for name in "ab":
        query[:30].copy().write_h5ad(f"{name}.h5ad")
    return tmp_path


def write_lines(path, lines):
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def test_barcodes_get_their_prefix_and_bootstraps_are_no_samples(query, tmp_path):
    write_lines(tmp_path / "cells_x_genes.barcodes.txt", ["AC", "AC"])
    write_lines(tmp_path / "cells_x_genes.barcodes.prefix.txt", ["TT", "GG"])
    write_lines(tmp_path / "cells_x_genes.genes.txt", query.var_names)
    for name in ("cells_x_genes", "bootstraps_mean"):
        mmwrite(tmp_path / f"{name}.mtx", query.layers["counts"][:2])
    assert sdl.read_cells(tmp_path).obs_names.tolist() == ["TTAC", "GGAC"]
    write_lines(tmp_path / "cells_x_genes.barcodes.prefix.txt", ["TT"])
    with pytest.raises(ValueError, match="1 prefixes for 2 cells"):
        sdl.read_cells(tmp_path)


def test_metadata_keeps_its_numbers_and_gaps(query, tmp_path):
    write_lines(tmp_path / "cell_metadata.csv", ["bc_wells,tscp_count,sample,well", "a,12,s1,01", "b,NA,NA,02"])
    write_lines(tmp_path / "all_genes.csv", ["gene_id,gene_name", *(f"{name},{name}" for name in query.var_names)])
    mmwrite(tmp_path / "count_matrix.mtx", query.layers["counts"][:2])
    obs = sdl.read_cells(tmp_path).obs
    assert obs.loc["a"].tolist() == [12, "s1", "01"]
    assert obs.loc["b"].isna().tolist() == [True, True, False]


def test_a_pattern_is_expanded_and_a_refused_run_replaces_the_summary(folder):
    line = ["--model", "model.h5", "--output-dir", "out", "--summary", "run.json"]
    assert main(["predict", "*.h5ad", *line]) == 0
    assert len(pd.read_csv(folder / "out" / "b.csv")) == 30
    assert main(["predict", "a.h5ad", "a.h5ad", *line]) == 1
    assert "named twice" in (folder / "run.json").read_text()


def test_an_interrupted_run_leaves_no_summary_of_success(folder, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    (folder / "run.json").write_text("{}")
    monkeypatch.setattr(sdl.tl, "predict", interrupt)
    assert main(["predict", "a.h5ad", "--model", "model.h5", "-o", "a.csv", "--summary", "run.json"]) == 130
    assert not (folder / "run.json").exists()


def test_an_overview_links_to_another_drive(folder, monkeypatch):
    def relpath(path, start=None, real=os.path.relpath):
        if str(path).endswith(".html"):
            raise ValueError("path is on mount 'D:', start on mount 'C:'")
        return real(path, start)

    monkeypatch.setattr(os.path, "relpath", relpath)
    assert main(["predict", "*.h5ad", "--model", "model.h5", "--output-dir", "out", "--report", "all.html"]) == 0
    assert re.search(r'href="file:///[^"]*/out/b.html"', (folder / "all.html").read_text(encoding="utf-8"))

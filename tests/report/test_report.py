import base64
import html
import io
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import QUICK, round_trip, snapshot, toy

import sc_droplasso as sdl
from sc_droplasso._report import markup

NASTY = ("<script>alert(1)</script>", '"><img src=x onerror=alert(1)>', "A & $\\frac$ 細胞")
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")


class Page(HTMLParser):
    """The text, tags and tables of a report, as a parser other than ours reads them."""

    def __init__(self, path):
        super().__init__()
        self.source, self.tags, self.text, self.tables, self.open = Path(path).read_text("utf-8"), [], "", [], None
        self.feed(self.source)

    def handle_starttag(self, name, attributes):
        self.tags.append((name, dict(attributes)))
        self.open = name if name in ("style", "td", "th") else self.open
        self.tables += [[]] * (name == "table")
        if name == "tr":
            self.tables[-1].append([])
        if name in ("td", "th"):
            self.tables[-1][-1].append("")

    def handle_endtag(self, name):
        self.open = None if name == self.open else self.open

    def handle_data(self, text):
        self.text += "" if self.open == "style" else f"{text} "
        if self.open in ("td", "th"):
            self.tables[-1][-1][-1] += text

    def table(self, *columns):
        head, *rows = next(each for each in self.tables if set(columns) <= set(each[0]))
        return pd.DataFrame(rows, columns=head).set_index(columns[0])

    @property
    def images(self):
        return {attributes["alt"]: attributes["src"] for name, attributes in self.tags if name == "img"}


@pytest.fixture
def report(tmp_path):
    def made(adata, **options):
        sdl.tl.report(adata, tmp_path / "report.html", **options)
        return Page(tmp_path / "report.html")

    return made


@pytest.fixture
def _undrawn(monkeypatch):
    """For tests of the text. The figures are still set up, and only not painted."""
    monkeypatch.setattr(markup.plt.Figure, "savefig", lambda *_, **__: None)


@pytest.fixture
def annotated(fitted):
    query = toy(200, classes=("B", "NK", "T", "new"), seed=1)
    query.obsm["X_umap"] = (
        np.random.default_rng(0).normal(size=(200, 2)) + 9 * query.obs["type"].cat.codes.values[:, None]
    )
    sdl.tl.predict(query, fitted, adapt=True)
    return query


def test_an_annotation_is_told_in_order_with_the_figures_of_its_cells(annotated, fitted, report):
    before = snapshot(annotated)
    page = report(annotated, reference=fitted, groupby="type")
    assert snapshot(annotated) == before
    assert not plt.get_fignums()
    headings = [html.unescape(text) for text in re.findall("<h2>(.*?)</h2>", page.source)]
    assert headings == [
        *("What was found", "How far to trust it", "Labels", "Clusters", "Genes behind the labels"),
        *("Cross-validation of the reference", "Versions, options and methods"),
    ]
    obs = annotated.obs
    assert page.table("Label", "Sure")["Cells"].astype(int).to_dict() == obs["droplasso_label"].value_counts().to_dict()
    assert f"{obs['droplasso_novel'].mean():.0%} of the cells are novel" in page.text
    assert "may be new types: “new”." in page.text
    assert page.table("Cluster", "Runner-up")["Novel"].to_dict() == {"B": "0%", "NK": "0%", "T": "0%", "new": "100%"}
    markers = page.table("Label", "Deciding genes")["Markers in the reference"]["NK"].split(", ")
    assert set(markers) == {f"GENE{gene}" for gene in range(8, 16)}
    assert f"sc-droplasso {sdl.__version__}" in page.text.rpartition("Cells were labelled")[2]
    for source in page.images.values():
        assert plt.imread(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,")))).std() > 0.03


@pytest.mark.usefixtures("_undrawn")
def test_users_text_stays_text_and_nothing_is_loaded(report):
    adata = toy(90, classes=NASTY)
    adata.var_names = [f"<b>{name}" for name in adata.var_names]
    adata.obs = adata.obs.rename(columns={"type": "</title><i>type"})
    sdl.tl.fit(adata, "</title><i>type", **QUICK)
    page = report(adata, groupby="</title><i>type")
    assert not {"script", "b", "i", "link", "iframe"} & {name for name, _ in page.tags}
    for name, attributes in page.tags:
        assert not any(key.startswith("on") for key in attributes)
        assert attributes.get("src", "data:").startswith("data:"), name
        assert attributes.get("href", "#").startswith("#")
    assert set(page.table("Type", "F1").index) == set(NASTY)
    assert "<b>GENE0" in page.text


@pytest.mark.usefixtures("_undrawn")
@pytest.mark.filterwarnings("ignore:The query")
def test_warnings_are_told_though_they_were_filtered_and_the_cells_saved(fitted, query, report, tmp_path):
    sdl.tl.predict(query, fitted)
    assert "There were no warnings" in report(query).text
    query.X = query.layers["counts"]
    sdl.tl.predict(query, fitted)
    text = report(round_trip(query, tmp_path, "h5ad")).text
    assert text.index("The query holds raw counts") < text.index("Versions")
    assert "There were no warnings" not in text
    assert "warnings of this annotation are not known" in report(ad.concat([query, query], index_unique="-")).text


@pytest.mark.usefixtures("_undrawn")
def test_a_fit_gives_its_cross_validated_figures_and_stable_genes(fitted, report):
    sdl.tl.stability(fitted, n_splits=2)
    page = report(fitted)
    assert page.table("Type", "F1")["F1"].astype(float).to_dict() == sdl.get.cv_results(fitted)["f1"].round(2).to_dict()
    stable = sdl.get.signature(fitted, groups="B").query("stable")["gene"]
    assert set(page.table("Type", "Stable genes")["Stable genes"]["B"].split(", ")) == set(stable)
    assert {"The confusion matrix", "The loss along the path", "The path of NK"} <= set(page.images)
    assert "no embedding" in page.text


@pytest.mark.usefixtures("_undrawn")
def test_a_comparison_lists_its_genes_by_direction(report):
    adata = toy(320, classes=("control", "treated"))
    adata.obs["donor"] = np.arange(320) // 40
    sdl.tl.compare(adata, "type", sample_key="donor")
    page = report(adata)
    assert "“treated” against “control” shows in 1 of 1" in page.text
    assert "of which the first are: all cells (GENE" in page.text
    assert "cannot tell" not in page.text
    genes = page.table("Group", "Higher in treated").loc["all cells"]
    assert {"GENE8", "GENE9"} <= set(genes["Higher in treated"].split(", ")) - set(
        genes["Higher in control"].split(", ")
    )


@pytest.mark.usefixtures("_undrawn")
def test_too_few_samples_do_not_read_as_no_effect(report):
    adata = toy(120, classes=("control", "treated"))
    adata.obs["donor"] = np.arange(120) // 40
    with pytest.warns(UserWarning, match="p-value"):
        sdl.tl.compare(adata, "type", sample_key="donor")
    assert "cannot show a difference in: 'all cells'" in report(adata).text
    assert "0 of 1" not in report(adata).text


@pytest.mark.usefixtures("_undrawn")
def test_a_regression_a_panel_and_markers(adata, query, report):
    sdl.tl.fit(adata, "dose", max_genes=5, key_added="dose_model", **QUICK)
    assert "R² of" in (page := report(adata, key="dose_model")).text
    assert "The panel" in page.images
    sdl.tl.predict(query, adata)
    assert "got a score" in report(query, reference=adata).text
    markers = {name: [f"GENE{8 * code + gene}" for gene in range(4)] for code, name in enumerate(("B", "NK", "T"))}
    sdl.tl.predict(query, markers)
    assert "take it as a ranking" in (page := report(query, reference=markers)).text
    assert "GENE0" in page.table("Label", "Deciding genes")["Deciding genes"]["B"]


@pytest.mark.usefixtures("_undrawn")
@pytest.mark.parametrize("version", [1, 2])
def test_results_of_earlier_releases(version, report):
    page = report(ad.read_h5ad(Path(__file__).parents[1] / "releases" / f"format{version}_fitted.h5ad"))
    assert "γδ T" in page.table("Type", "Markers").index
    assert "made by an earlier release" in page.text


def test_refusals_leave_the_old_file(annotated, adata, tmp_path):
    (path := tmp_path / "report.html").write_text("old")
    other = sdl.tl.fit(toy(classes=("x", "y")), "type", alpha=0.1, copy=True)
    for cells, where, options, message in [
        (adata, path, {}, "nothing to report"),
        (annotated, path, {"key": "other"}, "results under 'droplasso'"),
        (annotated, path, {"groupby": "absent"}, "no column 'absent'"),
        (annotated, path, {"reference": other}, "not the one that labelled"),
        (annotated, tmp_path / "cells.h5ad", {}, "must end in .html"),
        (annotated, tmp_path / "absent" / "report.html", {}, "folder does not exist"),
    ]:
        with pytest.raises((ValueError, KeyError, FileNotFoundError), match=message):
            sdl.tl.report(cells, where, **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_a_million_cells_of_200_labels_stay_under_10_mb(report):
    """Noise is the worst case for an image."""
    rng, n_cells = np.random.default_rng(0), 1_000_000
    labels = pd.Categorical.from_codes(rng.integers(200, size=n_cells), [f"type {code}" for code in range(200)])
    obs = pd.DataFrame({"droplasso_label": labels, "droplasso_confidence": rng.random(n_cells)})
    obs = obs.assign(leiden=rng.integers(1000, size=n_cells)).rename(index=str)
    page = report(ad.AnnData(obs=obs, obsm={"X_umap": rng.random((n_cells, 2))}))
    assert len(page.source) < 10e6
    assert len(page.table("Label", "Sure")) == 200


@pytest.mark.slow
@pytest.mark.skipif(BROWSER is None, reason="chromium is absent")
def test_a_browser_shows_it_at_any_width_and_prints_it(annotated, fitted, report, tmp_path):
    annotated.obs["type"] = annotated.obs["type"].cat.rename_categories([*NASTY, "x" * 300])
    page = report(annotated, reference=fitted, groupby="type")
    # A frame of the same origin can be measured, and be narrower than any window.
    frames = "".join(f'<iframe width="{width}" srcdoc="{html.escape(page.source)}"></iframe>' for width in (360, 1280))
    script = """onload = () => { document.body.textContent = JSON.stringify(
        [...document.querySelectorAll("iframe")].map(
        ({contentDocument: {documentElement: root, images}}) =>
        [root.scrollWidth - root.clientWidth, [...images].filter(image => image.naturalWidth > 0).length])) }"""
    (tmp_path / "frames.html").write_text(f'<meta charset="utf-8">{frames}<script>{script}</script>', "utf-8")

    def browse(action, name):
        quiet = "--disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update"
        flags = ["--headless", *quiet.split(), "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        command = [BROWSER, *flags, action, (tmp_path / name).as_uri()]
        return subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout

    measured = json.loads(re.search(r"<body>(.*)</body>", browse("--dump-dom", "frames.html"), re.DOTALL)[1])
    assert measured == [[0, len(page.images)]] * 2
    browse(f"--print-to-pdf={tmp_path / 'report.pdf'}", "report.html")
    assert 2 <= len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) <= 10

"""Draw the manual's pictures into docs/_static. It needs igraph, and chromium for the two screenshots."""

import contextlib
import os
import subprocess
import tempfile
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import scanpy as sc
from common import normalised, parser, quiet, read_counts

import sc_droplasso as sdl

STATIC = Path(__file__).resolve().parents[1] / "docs" / "_static"


def save(name):
    plt.savefig(STATIC / f"{name}.png", dpi=100, bbox_inches="tight")
    plt.close("all")


def screenshot(page, name, height):
    flags = ["--headless", "--disable-gpu", "--hide-scrollbars", "--disable-background-networking"]
    flags += ["--user-data-dir=profile", f"--window-size=1100,{height}", f"--screenshot={STATIC / name}.png"]
    flags += ["--no-sandbox"] * (os.geteuid() == 0)
    subprocess.run(["chromium", *flags, Path(page).resolve().as_uri()], check=True, capture_output=True)


def annotation(data):
    """Label one lab's pancreas with another's, whose ductal cells are left out."""
    reference = normalised(read_counts(data / "panc_baron_2000g.h5ad"))
    reference = reference[reference.obs["label"] != "ductal"].copy()
    query = normalised(read_counts(data / "panc_segerstolpe_2000g.h5ad"))
    sc.pp.pca(query)
    sc.pp.neighbors(query)
    sc.tl.umap(query)
    sc.tl.leiden(query, resolution=0.3, flavor="igraph", n_iterations=2)
    sdl.tl.fit(reference, "label")
    sdl.tl.predict(query, reference, adapt=True)

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    query.obs["shown"] = query.obs["droplasso_label"].cat.remove_unused_categories()
    sc.pl.umap(query, color="shown", title="Label", frameon=False, size=25, ax=left)
    scale = {"cmap": "RdBu_r", "vcenter": 1, "vmin": 0, "vmax": 2}
    sc.pl.umap(
        query, color="droplasso_novelty", title="Novelty (new above 1)", frameon=False, size=25, ax=right, **scale
    )
    save("annotation")
    sdl.pl.clusters(query, "leiden")
    save("clusters")
    sdl.tl.report(query, "report.html", reference=reference)
    screenshot("report.html", "report", 1440)


def panel(data):
    reference = normalised(read_counts(data / "pbmc3k.h5ad"))
    sdl.tl.fit(reference, "label", max_genes=40)
    sdl.pl.panel(reference)
    save("panel")


def comparison(data):
    kang = normalised(ad.read_h5ad(data / "cond_kang.h5ad"))
    sdl.tl.compare(kang, "condition", sample_key="donor", groupby="label")
    sdl.pl.comparison(kang)
    save("comparison")


def batch(data):
    """Label four donors. One file lacks half of the genes, and one is cut short."""
    kang = ad.read_h5ad(data / "cond_kang.h5ad")
    donors = [kang[kang.obs["donor"] == donor].copy() for donor in kang.obs["donor"].unique()]
    reference = normalised(ad.concat(donors[4:]))
    sdl.tl.fit(reference, "label")
    sdl.get.model(reference).write("model.h5")
    files = [Path(f"donor{number}.h5ad") for number in (1, 2, 3, 4)]
    for file, cells in zip(files, [*donors[:2], donors[2][:, ::2].copy(), donors[3]], strict=True):
        cells.write_h5ad(file)
    files[3].write_bytes(files[3].read_bytes()[:100_000])
    options = ["--model", "model.h5", "--adapt", "--output-dir", "labels", "--report", "overview.html", "--quiet"]
    subprocess.run(["sc-droplasso", "predict", *files, *options], check=False)
    screenshot("overview.html", "batch", 570)


if __name__ == "__main__":
    folder = parser(__doc__, peers=False).parse_args().data.resolve()
    quiet()
    sc.settings.autoshow = False
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for draw in (annotation, panel, comparison, batch):
            draw(folder)

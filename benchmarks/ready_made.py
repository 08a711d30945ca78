"""The ready-made references: their accuracy beside SingleR's on the same profiles, and their time and memory.

The data needs the folder cell_profile_library, with the library's files. SingleR needs R.
"""

import functools
import tempfile
import time
import warnings
from pathlib import Path

import anndata as ad
import methods
import numpy as np
import pandas as pd
import tasks
from common import hardware, normalised, parser, quiet, read_counts, resampled, row, table, timed_with_peak
from sklearn.metrics import f1_score

import sc_droplasso as sdl
from sc_droplasso._model.vocabulary import is_below
from sc_droplasso._ontology.terms import term_of
from sc_droplasso.datasets._references import fetch, library, read_table

# Each tissue's queries. None shares a study with the library.
SEEN = """
blood pbmc3k zheng_sorted pbmc_zanini_ss2 kang_ifnb tm_droplet_immune
pancreas panc_lawlor_cpm baron_mouse tm_facs_pancreas panc_baron_2000g panc_segerstolpe_2000g
brain darmanis_brain tm_facs_brain zeisel_47types brain_snare_1675g
lung tumour_nsclc_zilionis lung_flu_steuerman_1858g lung_immune_zilionis
liver liver_aizarani_cpm liver_tms_726g
gut gut_mca gut_haber_957g
breast breast_komen breast_gtex tumour_breast_wu
oesophagus tumour_hnscc_puram_tpm_7909g
heart heart_farbehi_467g
"""
# These tissues had no part in the design or in any weight.
UNSEEN = """
spleen spleen_jaitin
skin skin_joost
breast mammary_pal
kidney kidney_chen_cp10k_1464g
marrow marrow_larry_weinreb marrow_paul_3000g
"""
# What counts as right for a query's label, where that is more than its own term. This list is model-labelled.
ALSO_RIGHT = {
    "Mono": "monocyte|macrophage",
    "macrophage": "monocyte|macrophage",
    "myeloid": "monocyte|macrophage",
    "microglia/PVM": "macrophage",
    "mural": "mural cell|smooth muscle cell",
    "pericyte": "mural cell|smooth muscle cell",
    "CD14+ Mono": "classical monocyte",
    "CD14 Mono": "classical monocyte",
    "CD14+ Monocyte": "classical monocyte",
    "CD4+ T Helper2": "CD4 T",
    "CD4+/CD25 T Reg": "Treg",
    "CD8+ Cytotoxic T": "CD8 T",
    "Mk": "platelet",
    "T activated": "",
    "B Activated": "",
    "cancer": "epithelial cell",
    "neutrophil": "granulocyte",
}
N_TIMED = 100_000


def queries(listed):
    return {name: tissue for tissue, *names in map(str.split, listed.strip().splitlines()) for name in names}


@functools.cache
def reference(folder, tissue):
    return sdl.datasets.reference(tissue, source=folder / "cell_profile_library")


def terms_of(label):
    return [term for name in ALSO_RIGHT.get(label, label).split("|") if (term := term_of(name).id)]


def with_terms(cells):
    """Keep the cells whose label has a term."""
    return cells[[bool(terms_of(label)) for label in cells.obs["label"]]].copy()


def meaning(terms, labels):
    """Return for each term the finest of the query's labels that it is at or below, or "other"."""
    below = {label: is_below(terms, terms_of(label)).any(axis=1) for label in sorted(set(labels))}
    finest = sorted(below, key=lambda label: below[label].sum())
    return [next((label for label in finest if below[label][k]), "other") for k in range(len(terms))]


def figures(truth, terms, sure_terms=None):
    """A sure term is right at or below the cell's type, and wrong if it is neither above nor below it."""
    distinct = sorted(set(terms))
    called = pd.Series(meaning(distinct, truth), distinct)[terms].to_numpy()
    found = {"macro-F1": f1_score(truth, called, labels=np.unique(truth), average="macro")}
    if sure_terms is None:
        return found
    pairs = [([term], terms_of(label)) for term, label in zip(sure_terms, truth, strict=True) if term]
    below = np.array([is_below(*pair).any() for pair in pairs], bool)
    above = np.array([is_below(*pair[::-1]).any() for pair in pairs], bool)
    return found | {"sure": below.sum() / len(truth), "sure and wrong": np.sum(~below & ~above) / max(len(pairs), 1)}


@functools.cache
def columns(folder, tissue):
    """Return the library's columns that the reference is made of, as log-normalised values, and their terms."""
    types, parts = library().types(tissue), []
    for each in library().tables_of(tissue):
        genes, values, codes = read_table(each, fetch(each, str(folder / "cell_profile_library"), folder), types)
        if len(genes) > 2000:
            parts.append(pd.DataFrame(values, codes, genes).drop(index=-1, errors="ignore"))
    joined = pd.concat(parts).fillna(0)
    return np.log1p(joined.div(joined.sum(axis=1), axis=0) * 1e4), [term_of(types[code]).id for code in joined.index]


def accuracy(folder, listed, with_singler):
    if with_singler:  # It is slow, so it gets only the first query of each tissue.
        listed = "\n".join(" ".join(line.split()[:2]) for line in listed.strip().splitlines())
    for name, tissue in queries(listed).items():
        cells = with_terms(tasks.study(folder, name))
        truth = cells.obs["label"].to_numpy(str)
        for kind, chosen in (("body", "body"), ("tissue", tissue)):
            for adapt in (False, True):
                obs = methods.annotate(reference(folder, chosen), cells, adapt=adapt)
                terms = (obs[f"droplasso_{each}"].astype(object).fillna("").tolist() for each in ("term", "sure_term"))
                yield {"method": kind + ", adapted" * adapt} | figures(truth, *terms)
            if with_singler:
                profiles, terms = columns(folder, chosen)
                genes = profiles.columns.intersection(cells.var_names)
                labels, *_ = methods.run_singler([(profiles[genes].to_numpy(), terms)], normalised(cells[:, genes]).X)
                yield {"method": f"{kind}, SingleR"} | figures(truth, list(labels))


def speed(folder):
    counts = read_counts(folder / "pbmc3k.h5ad")
    rng = np.random.default_rng(0)
    cells = ad.AnnData(resampled(counts, rng.integers(counts.n_obs, size=N_TIMED), rng), var=counts.var)
    models = {"nine types": methods.fit(counts), "body": reference(folder, "body")}
    start = time.perf_counter()
    sdl.datasets.reference()
    print(f"\nThe cached reference loads in {time.perf_counter() - start:.2f} s.")
    table(f"{N_TIMED:,} cells", "", "nine types, s", "body, s", "ratio", "peak MB with the body")
    with tempfile.TemporaryDirectory() as scratch:
        cells.write_h5ad(path := Path(scratch, "cells.h5ad"))
        lazy = ad.AnnData(ad.experimental.read_lazy(path).X, var=cells.var)
        kinds = {"in memory": cells, "backed": ad.read_h5ad(path, backed="r"), "Dask": lazy}
        for kind, adapt in (("in memory", False), ("in memory", True), ("backed", True), ("Dask", True)):
            calls = [functools.partial(sdl.tl.predict, kinds[kind], model, adapt=adapt) for model in models.values()]
            runs = np.array(
                [[timed_with_peak(call)[:2] for call in calls] for _ in range(3 if kind == "in memory" else 1)]
            )
            small, large = runs[..., 0].min(axis=0)
            row(kind + ", adapted" * adapt, small, large, large / small, round(runs[0, 1, 1] / 1e6))


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--only", choices=["accuracy", "speed"])
    arguments.add_argument("--singler", action="store_true", help="add SingleR, on one query of each tissue")
    given = arguments.parse_args()
    quiet()
    warnings.simplefilter("ignore")
    print(hardware())
    for title, listed in (("Seen in the design", SEEN), ("Unseen", UNSEEN)) if given.only != "speed" else ():
        found = pd.DataFrame(accuracy(given.data, listed, given.singler))
        tasks.print_frame(title, found.groupby("method", sort=False).mean())
    if given.only != "accuracy":
        speed(given.data)


if __name__ == "__main__":
    main()

"""The references and queries on which the decision rule is fitted, and judged with each tissue left out."""

import functools
import itertools
from typing import Any, NamedTuple

import anndata as ad
import methods
import numpy as np
import pandas as pd
import ready_made
import references
import tasks
from common import read_counts

import sc_droplasso as sdl
from sc_droplasso._model.model import components

# The studies of each tissue. Those after the bar have too few genes or types to serve as references here.
TISSUES = """
pancreas panc_baron_2000g panc_segerstolpe_2000g baron_mouse tm_facs_pancreas panc_enge panc_lawlor_cpm | panc_xin_980g
blood pbmc3k pbmc_zanini_ss2 zheng_sorted ding_dropseq_3types kang_ifnb pbmc_3chem_1759g tm_droplet_immune |
brain zeisel_47types darmanis_brain tm_facs_brain brain_snare_1675g interneurons_tasic_rpkm | merfish_hypothalamus
lines rnamix_celseq2 mix3_dropseq |
tumour tumour_breast_wu tumour_nsclc_zilionis tumour_hnscc_puram_tpm_7909g |
lung lung_immune_zilionis lung_flu_steuerman_1858g |
gut gut_haber_957g gut_mca |
liver liver_tms_726g liver_aizarani_cpm |
embryo embryo_goolam | embryo_deng
breast breast_komen breast_gtex |
"""
# Types that may fairly be taken for each other across tissues. This list is model-labelled.
KINDRED = {
    "lymphoid": "B T NK plasma t_cell",
    "myeloid": "Mono DC CD34 Granulocyte neutrophil mast macrophage myeloid microglia/PVM",
    "vessel": "endothelial",
    "stroma": "fibroblast stellate mural pericyte",
    "endocrine": "alpha beta gamma delta enteroendocrine",
    "epithelium": "ductal cholangiocyte epithelial cancer H1975 H2228 HCC827",
}
SPLIT = {
    "blood": ["pbmc3k", "zheng_sorted", "kang_ifnb"],
    "pancreas": ["baron_mouse", "panc_segerstolpe_2000g"],
    "brain": ["zeisel_47types", "osmfish_cortex", "mop_44types"],
    "tumour": ["tumour_breast_wu"],
    "gut": ["gut_mca"],
    "lung": ["lung_flu_steuerman_1858g"],
    "lines": ["buettner_182", "rnamix_celseq2"],
    "embryo": ["seqfish_embryo"],
}
STRANGERS = [
    "panc_enge",
    "pbmc3k",
    "tm_facs_brain",
    "baron_mouse",
    "tm_droplet_immune",
    "gut_mca",
    "liver_aizarani_cpm",
]
# Classes that differ little: a study, the column of its labels, and the one type of cell that is used
SUBTLE = """
blood cond_kang condition CD14 Mono
blood cond_kang donor CD4 Naive T
blood cond_onek1k_sex condition cd4nc
gut cond_mouse_gut condition
brain cond_glioblastoma condition
"""
DATABASES = """
sctype blood > pbmc3k pbmc_zanini_ss2 kang_ifnb zheng_sorted tm_droplet_immune
panglaodb blood > pbmc3k pbmc_zanini_ss2 kang_ifnb zheng_sorted tm_droplet_immune
sctype pancreas > panc_enge panc_lawlor_cpm baron_mouse tm_facs_pancreas panc_baron_2000g
panglaodb pancreas > panc_enge panc_lawlor_cpm baron_mouse tm_facs_pancreas panc_baron_2000g
sctype brain > darmanis_brain tm_facs_brain zeisel_47types brain_snare_1675g
panglaodb brain > darmanis_brain tm_facs_brain zeisel_47types brain_snare_1675g
"""
OTHER_TISSUE_CELLS = 250
BLOOD = ["pbmc3k", "pbmc_zanini_ss2", "zheng_sorted"]
NOT_BLOOD = ["baron_mouse", "panc_baron_2000g", "tm_facs_brain", "darmanis_brain", "zeisel_47types"]


class Trial(NamedTuple):
    """A query of counts with its true labels, and anything that `tl.predict` takes as a reference."""

    kind: str
    name: str
    tissues: frozenset[str]  # It is left out with any of them.
    tissue: str  # The query's, with which it is scored
    reference: Any
    meaning: dict[str, str]  # What the query's labels call each class
    cells: ad.AnnData
    rows: np.ndarray | slice = slice(None)  # Many trials share their cells.

    @property
    def query(self):
        """The cells of this trial."""
        return self.cells[self.rows]


def _trial(kind, name, tissue, reference, query, meaning=None, others=()):
    meaning = {each: each for each in reference.classes} if meaning is None else meaning
    return Trial(kind, name, frozenset([tissue, *others]), tissue, reference, meaning, query)


def _studies():
    for line in TISSUES.strip().splitlines():
        (tissue, *both), only_queries = (side.split() for side in line.split("|"))
        yield from ((name, tissue, name in both) for name in both + only_queries)


TISSUE_OF = {name: tissue for name, tissue, _ in _studies()}


@functools.cache
def model(folder, name):
    return methods.fit(tasks.study(folder, name, 8))


def _some(trial, most):
    rows = np.arange(trial.cells.n_obs)[trial.rows]
    return trial._replace(rows=np.sort(np.random.default_rng(0).permutation(rows)[:most]))


def transfers(folder, kind, listed):
    for task in tasks.transfers(folder, listed):
        for name, query in task.queries.items():
            others = [TISSUE_OF.get(task.name, task.tissue)]
            yield _trial(kind, f"{task.name} > {name}", task.tissue, model(folder, task.name), query, None, others)


def parts(trials):
    """Cut queries as users do: one sorted type, ten cells, or mostly cells that the reference lacks."""
    for seed, trial in enumerate(trials):
        rng = np.random.default_rng(seed)
        rows = np.arange(trial.cells.n_obs)[trial.rows]
        labels = trial.query.obs["label"].to_numpy(str)
        known = np.isin(labels, list(trial.meaning.values()))
        cuts = {"one type": labels == rng.choice(labels[known]), "ten cells": rng.permutation(len(labels)) < 10}
        if np.sum(~known) >= tasks.FEWEST_ABSENT:
            cuts["one absent type"] = labels == rng.choice(labels[~known])
            cuts["mostly absent"] = ~known | (rng.random(len(labels)) < np.sum(~known) / known.sum() / 3)
        for kind, cells in cuts.items():
            yield trial._replace(kind=kind, rows=rows[cells])


def _kin(label):
    label = "cancer" if label[0].isdigit() and "_" in label else label  # Mixtures of the RNA of cell lines
    return next((kin for kin, labels in KINDRED.items() if label in labels.split()), label)


def other_tissues(folder, kind, name, tissues, reference, meaning, queries):
    """Queries of other tissues, without their cells that are akin to a class of the reference."""
    kin = set(map(_kin, meaning.values()))
    for other in (each for each in queries if TISSUE_OF[each] not in tissues):
        cells = tasks.study(folder, other)
        rows = np.flatnonzero([_kin(label) not in kin for label in cells.obs["label"]])
        if len(rows) >= 50:
            trial = _trial(kind, f"{name} > {other}", TISSUE_OF[other], reference, cells, meaning, tissues)
            yield _some(trial._replace(rows=rows), OTHER_TISSUE_CELLS)


def kindred_tissues(folder):
    """Queries of other tissues, of whose cells a minority are akin to a class of the reference, and so are known."""
    for name, tissue, _ in (each for each in _studies() if each[2]):
        fitted = model(folder, name)
        meaning = {each: _kin(each) for each in fitted.classes}
        for other in (each for each in TISSUE_OF if TISSUE_OF[each] != tissue):
            cells = _by_kin(folder, other)
            if 0.1 < cells.obs["label"].isin(meaning.values()).mean() < 0.4:
                trial = _trial(
                    "kindred tissue", f"{name} > {other}", TISSUE_OF[other], fitted, cells, meaning, [tissue]
                )
                yield _some(trial, 2 * OTHER_TISSUE_CELLS)


@functools.cache
def _by_kin(folder, name):
    cells = tasks.study(folder, name)
    return ad.AnnData(cells.X, obs={"label": [_kin(label) for label in cells.obs["label"]]}, var=cells.var)


def wrong_tissues(folder):
    for name, tissue, is_reference in _studies():
        if is_reference:
            fitted = model(folder, name)
            meaning = {each: each for each in fitted.classes}
            yield from other_tissues(folder, "wrong tissue", name, [tissue], fitted, meaning, TISSUE_OF)


def against_blood(folder):
    """Twenty wrong tissues that are only judged. Some references have macrophages or microglia, as blood has."""
    for name, other in (*itertools.product(BLOOD, NOT_BLOOD), *itertools.product(NOT_BLOOD, BLOOD[:1])):
        cells = tasks.study(folder, other)
        rows = np.flatnonzero(~cells.obs["label"].str.contains("macrophage|microglia|t_cell", case=False))
        trial = _trial("against blood", f"{name} > {other}", TISSUE_OF[other], model(folder, name), cells)
        yield trial._replace(rows=rows, tissues=frozenset([TISSUE_OF[name], trial.tissue]))


def own_study(folder):
    """Halves of one study: at each depth, and with each of three types left out of the reference."""
    for tissue, name in ((tissue, name) for tissue, names in SPLIT.items() for name in names):
        task = tasks.split(folder, name)
        fitted = methods.fit(task.reference)
        for depth, query in task.queries.items():
            yield _some(_trial("own study", f"{name}, {depth}", tissue, fitted, query), 1500)
        labels = task.reference.obs["label"]
        for label in np.random.default_rng(0).permutation(np.unique(labels))[: 3 * (3 < labels.nunique() < 15)]:
            fitted = methods.fit(task.reference[labels != label])
            yield _some(
                _trial("own study, less a type", f"{name}, {label}", tissue, fitted, task.queries["full"]), 1500
            )


def weak_references(folder):
    """Halves of one study whose classes are subtle or random, or of which few cells or genes are used."""
    for line in SUBTLE.strip().splitlines():
        tissue, name, column, *kind = line.split()
        cells = read_counts(folder / f"{name}.h5ad", [column])
        if kind:
            cells = cells[(read_counts(folder / f"{name}.h5ad").obs["label"] == " ".join(kind)).to_numpy()]
        cells = cells[np.random.default_rng(0).permutation(cells.n_obs)[:800]].copy()
        yield _trial("weak", f"{name}, {column}", tissue, methods.fit(cells[::2]), cells[1::2].copy())
    for tissue, (name, *_) in SPLIT.items():
        task = tasks.split(folder, name)
        labels = task.reference.obs["label"]
        shuffled = task.reference[:400].copy()
        shuffled.obs["label"] = np.resize(["a", "b", "c"], shuffled.n_obs)
        unrelated = task.queries["full"][:300].copy()
        unrelated.obs["label"] = np.resize(["a", "b", "c"], unrelated.n_obs)
        yield _trial("weak", f"{name}, shuffled", tissue, methods.fit(shuffled), unrelated)
        few = methods.fit(task.reference[labels.groupby(labels, observed=True).cumcount() < 6])
        for title, fitted in (("six cells", few), ("panel", methods.fit(task.reference, max_genes=40))):
            yield _some(_trial("weak", f"{name}, {title}", tissue, fitted, task.queries["full"]), 600)


def less_a_type(folder, trials):
    """Transfers from a reference that has lost one of the query's types."""
    for seed, trial in enumerate(trials):
        sizes = trial.cells.obs["label"].value_counts()
        shared = sorted(name for name in trial.meaning if sizes.get(name, 0) >= tasks.FEWEST_ABSENT)
        if len(shared) > 2 and len(trial.meaning) < 15:
            for label in np.random.default_rng(seed).permutation(shared)[:2]:
                fitted = _model_without(folder, trial.name.split()[0], label)
                meaning = {each: each for each in fitted.classes}
                name = f"{trial.name}, {label}"
                yield trial._replace(kind="less a type", name=name, reference=fitted, meaning=meaning)


@functools.cache
def _model_without(folder, name, label):
    cells = tasks.study(folder, name, 8)
    return methods.fit(cells[cells.obs["label"] != label])


def doublets(trials):
    """Sums of two cells of different known types, each at its own depth."""
    for trial in trials:
        cells = trial.query[trial.query.obs["label"].isin(trial.meaning.values())]
        labels = cells.obs["label"].to_numpy(str)
        pairs = np.random.default_rng(0).integers(cells.n_obs, size=(2, 200))
        first, second = pairs[:, labels[pairs[0]] != labels[pairs[1]]][:, :100]
        sums = ad.AnnData(cells.X[first] + cells.X[second], obs={"label": labels[first]}, var=cells.var)
        if sums.n_obs:
            yield trial._replace(kind=f"{trial.kind}, doublets", cells=sums, rows=slice(None))


def other_references(folder, kinds):
    """Lists of studies, tables or markers, on their own tissue and on others."""
    for kind, listed in kinds.items():
        for line in filter(None, listed.splitlines()):
            names, queries = (side.split() for side in line.split(">"))
            reference, common = references.READERS[kind](folder, *names)
            meaning = pd.Series(common).replace(references.RENAMED).to_dict()
            if kind == "list":
                reference = list(map(methods.fit, reference))
            wrong = "list, wrong tissue" if kind == "list" else "wrong tissue"
            own = {TISSUE_OF.get(each.split("/")[0], "tumour") for each in queries + names * (kind == "list")}
            for name in queries:
                title = f"{' '.join(names)} > {name}"
                tissue = TISSUE_OF.get(name, "tumour")
                yield _trial(
                    "list" if kind == "list" else "transfer",
                    title,
                    tissue,
                    reference,
                    tasks.study(folder, name),
                    meaning,
                    own,
                )
            yield from other_tissues(folder, wrong, " ".join(names), own, reference, meaning, STRANGERS)


def of_cells(folder):
    between = [*transfers(folder, "transfer", tasks.TRANSFERS), *transfers(folder, "further", tasks.FURTHER)]
    own = list(own_study(folder))
    others = list(other_references(folder, {"list": references.SEVERAL}))
    to_sum = [each for each in between + own if each.kind in ("transfer", "own study")]
    made = (
        parts(between),
        less_a_type(folder, between),
        doublets(to_sum),
        against_blood(folder),
        kindred_tissues(folder),
    )
    return [*between, *own, *others, *weak_references(folder), *wrong_tissues(folder), *itertools.chain(*made)]


def _with_parts(trials):
    between = [each for each in trials if each.kind in ("transfer", "further")]
    return [*trials, *parts(between), *doublets(each for each in between if each.kind == "transfer")]


def of_tables(folder):
    return _with_parts(list(other_references(folder, {"table": references.TABLES})))


def found_lists(folder, kind, listed, n_genes):
    """Each type's top genes in one study: on other studies, on those less a type of the list, and on other tissues."""
    for seed, task in enumerate(tasks.transfers(folder, listed)):
        if task.name not in TISSUE_OF:
            continue
        lists = {label: genes[:n_genes] for label, genes in references.found_markers(folder, task.name).items()}
        meaning = {label: label for label in lists}
        tissues = [task.tissue, TISSUE_OF[task.name]]
        title = f"{task.name}, {n_genes} genes"
        for name, query in task.queries.items():
            yield _trial(kind, f"{title} > {name}", task.tissue, lists, query, meaning, tissues)
            if len(shared := sorted(set(lists) & set(query.obs["label"]))) > 2:
                lost = np.random.default_rng(seed).choice(shared)
                fewer = {label: genes for label, genes in lists.items() if label != lost}
                kept = {label: label for label in fewer}
                yield _trial("less a type", f"{title} > {name}, {lost}", task.tissue, fewer, query, kept, tissues)
        yield from other_tissues(folder, "wrong tissue", title, tissues, lists, meaning, STRANGERS[seed % 2 :: 2])


def own_lists(folder):
    """Lists from one half of a study, on the other half. Its types are fine, where those of a transfer are broad."""
    for tissue, name in ((tissue, name) for tissue, names in SPLIT.items() for name in names):
        task = tasks.split(folder, name)
        lists = references.top_genes(task.reference, min(25, task.reference.n_vars // 8))
        yield _some(
            _trial("own study", name, tissue, lists, task.queries["full"], {each: each for each in lists}), 1500
        )


def of_markers(folder):
    found = [("transfer", tasks.TRANSFERS, 25), ("further", tasks.FURTHER, 25), ("further", tasks.FURTHER, 4)]
    listed = (trial for each in found for trial in found_lists(folder, *each))
    return _with_parts([*other_references(folder, {"markers": DATABASES}), *listed, *own_lists(folder)])


def _with_ready_made(kind, name, tissue, reference, cells, others=()):
    terms = list(reference.info["terms"].values())
    meaning = dict(zip(reference.classes, ready_made.meaning(terms, cells.obs["label"]), strict=True))
    return _some(_trial(kind, name, TISSUE_OF.get(name.split()[-1], tissue), reference, cells, meaning, others), 900)


def of_ready_made(folder):
    """The body and each query's tissue; those less a type; and other tissues on the cells that they lack."""
    found = []
    for seed, (name, tissue) in enumerate(ready_made.queries(ready_made.SEEN).items()):
        cells = ready_made.with_terms(tasks.study(folder, name))
        for chosen in ("body", tissue):
            whole = ready_made.reference(folder, chosen)
            found.append(trial := _with_ready_made("transfer", f"{chosen} > {name}", tissue, whole, cells))
            lost = np.random.default_rng([seed, len(chosen)]).choice(sorted(set(trial.meaning.values()) - {"other"}))
            fewer = sdl.Model(components(whole).reorder(np.flatnonzero(np.array([*trial.meaning.values()]) != lost)))
            found.append(_with_ready_made("less a type", f"{chosen}, {lost} > {name}", tissue, fewer, cells))
        for other in ("blood", "retina", "testis", "kidney")[seed % 2 :: 2]:
            trial = _with_ready_made(
                "wrong tissue", f"{other} > {name}", tissue, ready_made.reference(folder, other), cells
            )
            if len(rows := np.flatnonzero(~cells.obs["label"].isin(trial.meaning.values()))) >= 50:
                found.append(_some(trial._replace(rows=rows), OTHER_TISSUE_CELLS))
    for name, chosen in itertools.product(SPLIT["blood"], ("body", "blood")):  # With their published, finer labels
        cells = ready_made.with_terms(read_counts(folder / f"{name}.h5ad"))
        found.append(
            _with_ready_made("further", f"{chosen} > {name}", "blood", ready_made.reference(folder, chosen), cells)
        )
    return _with_parts(found)


BY_KIND = {"cells": of_cells, "table": of_tables, "ready-made": of_ready_made, "markers": of_markers}

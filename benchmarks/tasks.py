"""The tasks of the accuracy benchmarks: transfers between studies, and splits of one study at falling depths."""

import functools
from typing import NamedTuple

import anndata as ad
import numpy as np
import pandas as pd
from common import read_counts, row, table, thinned
from sklearn.metrics import f1_score, roc_auc_score
from sklearn.model_selection import train_test_split

# The tissue of the queries, a reference, and its queries
TRANSFERS = """
pancreas panc_baron_2000g: panc_xin_980g panc_wang_219g panc_lawlor_cpm pdac_moncada
pancreas panc_segerstolpe_2000g: panc_enge panc_lawlor_cpm
pancreas baron_mouse: tm_facs_pancreas
pancreas tm_facs_pancreas: baron_mouse
blood pbmc3k: pbmc_zanini_ss2 ding_dropseq_3types ding_indrops_3types tm_droplet_immune kang_ifnb zheng_sorted
blood pbmc_zanini_ss2: pbmc3k kang_ifnb zheng_sorted
blood ding_dropseq_3types: pbmc3k ding_indrops_3types
blood zheng_sorted: pbmc_3chem_1759g
brain zeisel_47types: darmanis_brain tm_facs_brain
brain darmanis_brain: zeisel_47types
brain tm_facs_brain: zeisel_47types darmanis_brain osmfish_cortex merfish_hypothalamus brain_snare_1675g
brain interneurons_tasic_rpkm: interneurons_zeisel
brain interneurons_zeisel: interneurons_tasic_rpkm
lines rnamix_celseq2: rnamix_sortseq
lines mix3_dropseq: mix5_celseq2
tumour tumour_breast_wu: tumour_nsclc_zilionis tumour_hnscc_puram_tpm_7909g
tumour tumour_nsclc_zilionis: tumour_lung_maynard_tpm_2457g
tumour pbmc3k: tumour_nsclc_zilionis
lung lung_immune_zilionis: lung_flu_steuerman_1858g
lung tm_droplet_immune: lung_immune_zilionis
lung tm_facs_atlas: lung_flu_steuerman_1858g
gut gut_haber_957g: gut_mca
gut tm_facs_atlas: gut_haber_957g
liver tm_facs_atlas: liver_aizarani_cpm
embryo embryo_goolam: embryo_biase_fpkm
"""
# The decision rule is fitted on these too.
FURTHER = """
tumour tumour_nsclc_zilionis: tumour_breast_wu tumour_hnscc_puram_tpm_7909g
tumour tumour_hnscc_puram_tpm_7909g: tumour_nsclc_zilionis
tumour tumour_lung_maynard_tpm_2457g: tumour_nsclc_zilionis
lung lung_flu_steuerman_1858g: lung_immune_zilionis
gut gut_mca: gut_haber_957g
liver liver_tms_726g: liver_aizarani_cpm
liver liver_aizarani_cpm: liver_tms_726g
embryo embryo_goolam: embryo_deng
embryo embryo_biase_fpkm: embryo_deng embryo_goolam
blood pbmc_3chem_1759g: zheng_sorted kang_ifnb
brain brain_snare_1675g: tm_facs_brain zeisel_47types
brain darmanis_brain: tm_facs_brain brain_snare_1675g
breast breast_komen: breast_gtex
breast breast_gtex: breast_komen
pancreas panc_enge: panc_segerstolpe_2000g panc_lawlor_cpm baron_mouse
pancreas panc_lawlor_cpm: panc_baron_2000g tm_facs_pancreas
blood kang_ifnb: pbmc_zanini_ss2 zheng_sorted
blood tm_droplet_immune: pbmc3k
tumour tumour_breast_wu: tumour_lung_maynard_tpm_2457g
"""
# Tissues that had no part in the design or in any weight. Once one of them informs a change, move it up.
UNSEEN = """
marrow marrow_paul_3000g: marrow_olsson_tpm_574g marrow_larry_weinreb
marrow marrow_olsson_tpm_574g: marrow_paul_3000g marrow_larry_weinreb
marrow marrow_larry_weinreb: marrow_paul_3000g marrow_olsson_tpm_574g
root root_shahan_sc10_577g: root_shahan_sc11_577g
root root_shahan_sc11_577g: root_shahan_sc10_577g
"""
FEWEST_ABSENT = 15
SPLITS = ["zheng_sorted", "pbmc3k", "kang_ifnb", "baron_mouse", "buettner_182"]
FINE = ["zeisel_47types", "mop_44types", "merfish_fine", "osmfish_cortex", "seqfish_embryo", "tm_facs_atlas"]
# The share of the median depth, and the most counts
DEPTHS = {"full": (1, np.inf), "low": (0.25, 4000), "shallow": (0.1, 1000)}

# One vocabulary for the transfers. It is model-labelled; the labels that it joins are their authors'.
SYNONYMS = {
    "stellate": ["activated_stellate", "quiescent_stellate"],
    "t_cell": ["T_cell"],
    "B": ["B cell"],
    "T": ["T cell", "Cytotoxic T cell"],
    "NK": ["NK cell"],
    "Mono": ["Monocyte", "classical monocyte", "nonclassical monocyte", "CD16+ monocyte"],
    "DC": ["cDC", "pDC"],
}
TOO_VAGUE = {"B_cell", "OPC", "immune_other", "leukocyte", "other", "plasmablast", "platelet"}


class Task(NamedTuple):
    """Counts on both sides, with labels in `obs["label"]`."""

    name: str
    reference: ad.AnnData
    queries: dict[str, ad.AnnData]
    tissue: str = ""


def macro_f1(reference, query, labels):
    """Over the query's types that the reference has. Its other cells are not scored."""
    truth = query.obs["label"].to_numpy(str)
    known = np.isin(truth, reference.obs["label"].to_numpy(str))
    return f1_score(truth[known], np.asarray(labels, str)[known], average="macro", labels=np.unique(truth[known]))


def calibration_error(confidence, right):
    """The gap between confidence and accuracy, averaged over cells in ten equal bins of confidence."""
    return np.abs(np.bincount(np.minimum(10 * confidence, 9).astype(int), confidence - right)).sum() / len(right)


def judge(reference, query, *results):
    """Return the figures of one transfer."""
    return figures(query.obs["label"].to_numpy(str), reference.obs["label"].to_numpy(str), *results)


def figures(truth, classes, labels, novelty, flags=None, confidence=None):
    """A cell is sure if it is not flagged and its confidence is at least 0.9."""
    labels = np.asarray(labels, str)
    right = labels == truth
    known = np.isin(truth, classes)
    has_absent = np.sum(~known) >= FEWEST_ABSENT
    found = {
        "macro-F1": f1_score(truth[known], labels[known], average="macro", labels=np.unique(truth[known])),
        "AUROC": roc_auc_score(~known, novelty) if has_absent else np.nan,
    }
    if confidence is not None:
        confidence = np.asarray(confidence)
        sure = (confidence >= 0.9) & (True if flags is None else ~np.asarray(flags))
        found["sure"] = sure[known].mean()
        found["sure and wrong"] = np.sum(sure & ~right) / max(sure.sum(), 1)
        found["calibration error"] = calibration_error(confidence[known], right[known])
    if flags is not None:
        found["absent flagged"] = flags[~known].mean() if has_absent else np.nan
        found["known flagged"] = flags[known].mean()
    return found


def _class_sizes(adata, fewest, most, seed):
    labels = adata.obs["label"].astype(str)
    place = labels.sample(frac=1, random_state=seed).groupby(labels).cumcount()[labels.index]
    return adata[((labels.map(labels.value_counts()) >= fewest) & (place < most)).to_numpy()].copy()


@functools.cache
def study(folder, name, fewest=5, seed=1):
    """Return up to 300 cells of each type, in the common vocabulary."""
    adata = read_counts(folder / f"{name}.h5ad", ["common", "lineage", "label"])
    if (mapping := folder / f"{name}_common.csv").exists():
        common = pd.read_csv(mapping, index_col="label")["common"]
        adata.obs["label"] = read_counts(folder / f"{name}.h5ad").obs["label"].map(common).fillna("other")
    adata.obs["label"] = adata.obs["label"].replace({old: new for new, olds in SYNONYMS.items() for old in olds})
    return _class_sizes(adata[~adata.obs["label"].isin(TOO_VAGUE)], fewest, 300, seed)


def transfers(folder, listed=TRANSFERS):
    for line in listed.strip().splitlines():
        tissue, name, *others = line.replace(":", "").split()
        yield Task(name, study(folder, name, 8), {other: study(folder, other) for other in others}, tissue)


def split(folder, name, seed=1):
    """Train on a stratified half, and query the other at each depth. Of fine classes, up to 160 cells are used."""
    adata = _class_sizes(read_counts(folder / f"{name}.h5ad"), 12, 160 if name in FINE else np.inf, seed)
    halves = train_test_split(range(adata.n_obs), test_size=0.5, stratify=adata.obs["label"], random_state=seed)
    reference, query = (adata[half].copy() for half in halves)
    queries = at_each_depth(query, seed)
    if name in FINE:
        del queries["shallow"]
    return Task(name, reference, queries)


def at_each_depth(query, seed=1):
    totals, rng, queries = query.X.sum(axis=1).A1, np.random.default_rng(seed), {}
    for depth, (share, most) in DEPTHS.items():
        rates = np.ones(len(totals)) if share == 1 else min(share * np.median(totals), most) / totals
        queries[depth] = ad.AnnData(thinned(query.X, rates, rng), obs=query.obs, var=query.var)
    return queries


def known_types(folder, first, second):
    """Train on all of one study, and query the types that it has in another, at each depth."""
    reference, query = (
        _class_sizes(read_counts(folder / f"{name}.h5ad", ["lineage", "label"]), 12, np.inf, 1)
        for name in (first, second)
    )
    query = query[query.obs["label"].isin(reference.obs["label"])].copy()
    return Task(f"{first} > {second}", reference, at_each_depth(query))


def print_frame(title, frame: pd.DataFrame):
    """Print a Markdown table."""
    table(title, frame.index.name or "", *frame.columns)
    for name, values in frame.iterrows():
        row(name, *("" if pd.isna(value) else value for value in values))

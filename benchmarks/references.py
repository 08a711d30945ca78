"""Accuracy from several studies, a table of profiles, or lists of markers, beside SingleR and scanpy's gene-set score.

It needs R with SingleR. The data also needs the files ref_*.csv(.gz), with ref_sources.csv.
"""

import functools
import warnings

import anndata as ad
import methods
import numpy as np
import pandas as pd
import scanpy as sc
import tasks
from common import hardware, normalised, parser, quiet

import sc_droplasso as sdl

# "references > queries". A study may be cut to some types, as in "pbmc3k/T/NK". The lines after the gap were first
# scored when the method was fixed.
SEVERAL = """
panc_segerstolpe_2000g panc_lawlor_cpm panc_enge > panc_baron_2000g
pbmc3k pbmc_zanini_ss2 ding_dropseq_3types > kang_ifnb
zeisel_47types darmanis_brain > tm_facs_brain
tumour_breast_wu pbmc3k > tumour_nsclc_zilionis
pbmc3k/T/NK pbmc_zanini_ss2/B/Mono/NK > kang_ifnb
pbmc_zanini_ss2/T/B zheng_sorted/NK/Mono > pbmc3k
panc_lawlor_cpm/alpha/delta/ductal panc_enge/beta/acinar/ductal > panc_segerstolpe_2000g
gut_haber_957g tm_droplet_immune > gut_mca
panc_enge pbmc3k darmanis_brain > panc_lawlor_cpm zheng_sorted
baron_mouse tm_droplet_immune tm_facs_brain > lung_immune_zilionis zeisel_47types

tumour_nsclc_zilionis tumour_hnscc_puram_tpm_7909g > tumour_breast_wu tumour_lung_maynard_tpm_2457g
lung_immune_zilionis lung_flu_steuerman_1858g > tm_droplet_immune
tm_facs_brain/neuron/astrocyte darmanis_brain/oligodendrocyte/endothelial/neuron > zeisel_47types
kang_ifnb/T/B/DC ding_indrops_3types/Mono/T > pbmc_3chem_1759g
baron_mouse/beta/ductal panc_baron_2000g/alpha/delta/acinar > panc_enge
"""
TABLES = """
blood_cbmc > pbmc3k zheng_sorted
blood_abis > kang_ifnb pbmc_zanini_ss2
blood_microarray > pbmc3k
pancreas_baron > panc_enge panc_lawlor_cpm
mouse_bulk > tm_droplet_immune

brain_mouse_zhang > tm_facs_brain merfish_hypothalamus zeisel_47types
brain_human_allen > darmanis_brain
tumour_safetme > tumour_breast_wu tumour_nsclc_zilionis
"""
MARKERS = """
sctype blood > pbmc3k pbmc_zanini_ss2
panglaodb blood > kang_ifnb
sctype pancreas > panc_enge
panglaodb pancreas > panc_lawlor_cpm baron_mouse

sctype brain > darmanis_brain zeisel_47types
panglaodb brain > tm_facs_brain darmanis_brain
"""
# The study whose top genes make the lists. The tissues after the gap had no part in the design or in any weight.
FOUND = """
pbmc3k > kang_ifnb zheng_sorted
zheng_sorted > pbmc3k
panc_enge > panc_lawlor_cpm
baron_mouse > tm_facs_pancreas
tm_facs_brain > darmanis_brain
tumour_nsclc_zilionis > tumour_hnscc_puram_tpm_7909g
tm_droplet_immune > lung_immune_zilionis
gut_haber_957g > gut_mca

marrow_paul_3000g > marrow_olsson_tpm_574g marrow_larry_weinreb
marrow_olsson_tpm_574g > marrow_paul_3000g marrow_larry_weinreb
marrow_larry_weinreb > marrow_paul_3000g marrow_olsson_tpm_574g
root_shahan_sc10_577g > root_shahan_sc11_577g
root_shahan_sc11_577g > root_shahan_sc10_577g
"""
RENAMED = {old: new for new, olds in tasks.SYNONYMS.items() for old in olds}
# The table of tumours is mapped to the labels of pdac_moncada, and its queries here use others.
AS_IN_TUMOURS = {"t_cell": "T", "Monocytes": "Mono", "macrophage": "Mono", "pDCs": "DC", "stellate": "fibroblast"}


def ours(name, reference):
    annotate = functools.partial(methods.results, reference)
    return {name: annotate, f"{name}, adapted": functools.partial(annotate, adapt=True)}


def read_studies(folder, *names):
    studies = []
    for name, *types in (each.split("/") for each in names):
        cells = tasks.study(folder, name, 8)
        studies.append(cells[cells.obs["label"].isin(types)].copy() if types else cells)
    return studies, {name: name for cells in studies for name in cells.obs["label"]}


def read_table(folder, name):
    table = pd.read_csv(folder / f"ref_{name}.csv.gz", index_col=0).rename(index=lambda gene: str(gene).upper())
    sources = pd.read_csv(folder / "ref_sources.csv").set_index("file").loc[f"ref_{name}.csv.gz"]
    common = sources["common"].replace(AS_IN_TUMOURS if name.startswith("tumour") else {})
    table = table[~table.index.duplicated()].rename(columns=str.strip)  # As the labels will be
    return table, dict(zip(sources["column"].str.strip(), common, strict=True))


def read_markers(folder, source, tissue):
    rows = pd.read_csv(folder / f"ref_markers_{source}.csv").set_index("tissue").loc[tissue]
    lists = rows["gene"].str.upper().groupby(rows["type"]).agg(list).to_dict()
    return lists, dict(zip(rows["type"], rows["common"], strict=True))


@functools.cache
def found_markers(folder, name):
    return top_genes(tasks.study(folder, name, 8))


def top_genes(counts, n_genes=25):
    """Return the lists that people make: each type's first genes in scanpy's Wilcoxon test."""
    cells = normalised(counts)
    cells.obs["label"] = cells.obs["label"].astype(str).astype("category")
    sc.tl.rank_genes_groups(cells, "label", method="wilcoxon", n_genes=n_genes)
    return {label: list(rows["names"]) for label, rows in sc.get.rank_genes_groups_df(cells, None).groupby("group")}


# Each returns the reference, and the common name of each of its types.
READERS = {"list": read_studies, "table": read_table, "markers": read_markers}


def several(folder, *names):
    studies, common = read_studies(folder, *names)
    outer = ad.concat(list(map(normalised, studies)), join="outer", label="study", index_unique="-")
    inner = ad.concat(studies, index_unique="-")

    def singler(query):
        genes = inner.var_names.intersection(query.var_names)
        references = [(normalised(each[:, genes]).X, each.obs["label"]) for each in studies]
        return methods.run_singler(references, normalised(query[:, genes]).X)

    return common, {
        **ours("a list", list(map(methods.fit, studies))),
        **ours("batch_key", sdl.get.model(sdl.tl.fit(outer, "label", batch_key="study", copy=True))),
        "one fit on the shared genes": functools.partial(methods.results, methods.fit(inner)),
        "linear SVM on them": functools.partial(methods.svm, inner),
        "SingleR": singler,
    }


def tables(folder, name):
    table, common = read_table(folder, name)

    def singler(query):
        genes = table.index.intersection(query.var_names)
        values = table.loc[genes].to_numpy().T
        logs = np.log2(values + 1) if values.max() > 30 else values
        return methods.run_singler([(logs, table.columns)], normalised(query[:, genes]).X)

    return common, {**ours("a table", table), "SingleR": singler}


def markers(folder, source, tissue):
    return _of_lists(*read_markers(folder, source, tissue))


def found(folder, name):
    lists = found_markers(folder, name)
    return _of_lists(lists, {label: label for label in lists})


def _of_lists(lists, common):
    def score_genes(query):
        cells = normalised(query)
        scores = {}
        for name, genes in lists.items():
            if shared := list(cells.var_names.intersection(genes)):
                sc.tl.score_genes(cells, shared)
                scores[name] = cells.obs["score"]
        return pd.DataFrame(scores).idxmax(axis=1), -pd.DataFrame(scores).max(axis=1)

    def z_scores(query):
        """Add up each type's z-scored markers, over the root of their number."""
        values = normalised(query).to_df().filter(set().union(*lists.values()))
        values = ((values - values.mean()) / values.std()).fillna(0)
        shared = {name: values.columns.intersection(genes) for name, genes in lists.items()}
        scores = pd.DataFrame({name: values[genes].sum(axis=1) / len(genes) ** 0.5 for name, genes in shared.items()})
        return scores.idxmax(axis=1), -scores.max(axis=1)

    return common, {**ours("markers", lists), "score_genes": score_genes, "z-scores": z_scores}


def measure(folder, prepare, lines):
    for line in lines.splitlines():
        names, queries = (side.split() for side in line.split(">"))
        common, annotators = prepare(folder, *names)
        common = pd.Series(common).replace(RENAMED)
        known = ad.AnnData(obs=pd.DataFrame({"label": common}))
        for query in (tasks.study(folder, name) for name in queries):
            for method, annotate in annotators.items():
                labels, *rest = annotate(query)
                yield {"method": method} | tasks.judge(known, query, common.reindex(np.asarray(labels, str)), *rest)


def main():
    arguments = parser(__doc__, peers=False)
    kinds = {"several": (several, SEVERAL), "tables": (tables, TABLES), "markers": (markers, MARKERS)}
    kinds["found"] = found, FOUND
    arguments.add_argument("--only", nargs="+", choices=list(kinds), default=list(kinds))
    given = arguments.parse_args()
    quiet()
    warnings.simplefilter("ignore")
    print(hardware())
    for kind in (kind for kind in kinds if kind in given.only):
        prepare, listed = kinds[kind]
        for title, lines in zip(("seen in the design", "set aside"), listed.strip().split("\n\n"), strict=True):
            results = pd.DataFrame(measure(given.data, prepare, lines))
            tasks.print_frame(f"{kind}, {title}", results.groupby("method", sort=False).mean())


if __name__ == "__main__":
    main()

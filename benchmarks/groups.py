"""Programmes as `dropout_groups`, beside no groups and beside masking their genes out; and the cell-cycle enrichment.

The ribosomal and the mitochondrial genes are told by name, and the interferon response by MSigDB's Hallmark sets.
"""

from pathlib import Path
from unittest import mock

import anndata as ad
import methods
import numpy as np
import pandas as pd
import tasks
from common import hardware, normalised, parser, quiet, read_counts, row, table
from scipy import sparse

import sc_droplasso as sdl
from sc_droplasso._io.tables import read_gmt

CELL_CYCLE = ["HALLMARK_G2M_CHECKPOINT", "HALLMARK_E2F_TARGETS", "HALLMARK_MITOTIC_SPINDLE"]


def programmes(genes, interferon=()):
    kinds = [genes.str.match(r"RP[LS](\d+[AXYL]?\d?|A|P\d)$"), genes.str.match(r"MT[-.]"), genes.isin(interferon)]
    return np.select(kinds, ["ribosomal", "mitochondrial", "interferon"], "")


def compare(task, interferon=()):
    """Return the macro-F1 of each way to treat the programmes, for the classifier and for the signature alone."""
    groups, results = programmes(task.reference.var_names, interferon), []
    for way, options in {
        "no groups": {"dropout_groups": None},
        "groups": {"dropout_groups": groups},
        "masked": {"mask_var": groups == ""},
    }.items():
        annotators = methods.ours(task.reference, **options)
        for name, query in task.queries.items():
            for part in ("sc-droplasso", "signature alone"):
                results.append((name, way, part, tasks.macro_f1(task.reference, query, annotators[part](query)[0])))
    return pd.DataFrame(results, columns=["query", "way", "part", "f1"])


def depleted_t_cells(folder):
    task = tasks.split(folder, "zheng_sorted")
    reference, query = (
        each[each.obs["label"].str.match("CD[48]")].copy() for each in (task.reference, task.queries["full"])
    )
    kept = np.where(programmes(query.var_names) == "", 1, 0.05)
    counts = np.random.default_rng(0).binomial(query.X.toarray().astype(int), kept)
    depleted = ad.AnnData(sparse.csr_matrix(counts, dtype="f"), obs=query.obs, var=query.var)
    return tasks.Task("T cells", reference, {"T cells as they are": query, "T cells, depleted to 5%": depleted})


def stimulated(folder):
    adata = read_counts(folder / "kang_ifnb.h5ad")
    control = (
        read_counts(folder / "kang_ifnb.h5ad", ["condition"]).obs["label"].str.lower().str.startswith("c").to_numpy()
    )
    common = adata.obs["label"].map(adata.obs["label"][control].value_counts()).to_numpy() >= 8
    return tasks.Task("kang_ifnb", adata[control & common].copy(), {"control to stimulated": adata[~control].copy()})


def cell_cycle(folder, hallmark):
    adata = normalised(read_counts(folder / "buettner_182.h5ad"))
    table("G1 against G2M", "method", "genes", "top set", *(f"{name}: genes, adjusted p" for name in CELL_CYCLE))
    variants = {"DropLasso": {}, "DropLasso, 1se": {"cv_rule": "1se"}, "lasso": {"keep_prob": 1}}
    for method, options in variants.items():
        with mock.patch("sc_droplasso._anndata.training._GENES_PER_CLASS", 120):
            sdl.tl.fit(adata, "label", groups=["G1", "G2M"], dropout_groups=None, **options)
        found = sdl.get.enrichment(adata, hallmark, groups="G2M", direction="both").set_index("gene_set")
        cells = (f"{found.loc[name, 'n_shared']}, {found.loc[name, 'pval_adj']:.0e}" for name in CELL_CYCLE)
        row(method, found["n_genes"].iloc[0], found.index[0], *cells)


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--hallmark", type=Path, help="the GMT file of MSigDB's Hallmark sets, which two parts need")
    given = arguments.parse_args()
    quiet()
    print(hardware())
    results = [compare(depleted_t_cells(given.data))]
    if given.hallmark:
        cell_cycle(given.data, given.hallmark)
        sets = read_gmt(given.hallmark)
        interferon = [gene for name, genes in sets.items() if "INTERFERON" in name for gene in genes]
        results.append(compare(stimulated(given.data), interferon))
    results += [compare(task).assign(query="the 43 transfers") for task in tasks.transfers(given.data)]
    for part, rows in pd.concat(results).groupby("part"):
        tasks.print_frame(f"Macro-F1: {part}", rows.pivot_table("f1", "query", "way", sort=False))


if __name__ == "__main__":
    main()

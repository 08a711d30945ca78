"""What `var` and the names say of the features: which are not genes, and which were not measured."""

import re
from collections.abc import Iterable

import numpy as np

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.inputs.matrix import Matrix
from sc_droplasso._data.genes.matching import gene_symbols_advice, naming_columns
from sc_droplasso._data.genes.names import are_row_numbers, repeated_names
from sc_droplasso._messages import listing, logger, warn

# As Cell Ranger, Xenium, muon and CELLxGENE write them
_TYPE_COLUMNS = ("feature_types", "feature_type", "feature_biotype")
_GENE_TYPES = {"gene expression", "gex", "gene", "rna"}
_NOT_A_GENE = re.compile(
    r"^(blank[-_]?\d|neg(control|prb|ative\d)|(unassigned|deprecated)codeword|falsecode|systemcontrol|ercc-\d"
    r"|(adt|hto|prot|ab)[-_:]|hashtag)|[-_](totalseq\w*|adt|prot|ab)$|non[-_]?targeting|sgrna",
    re.IGNORECASE,
)


def not_genes(matrix: Matrix, asked_for: np.ndarray | None) -> np.ndarray:
    """Return the antibodies, guides and control probes that stand beside genes, but for those that a mask asks for."""
    for name in (name for name in _TYPE_COLUMNS if name in matrix.var.columns):
        types = frames.column(matrix.var, name, "var", "var")
        texts = frames.as_texts(types)
        is_gene = np.isin(np.char.lower(texts.astype(str)), list(_GENE_TYPES))
        others = ~is_gene & types.notna().to_numpy() & (True if asked_for is None else ~asked_for)
        if is_gene.any() and others.any():
            logger.info(
                f"{others.sum():,} features are not genes, by var[{name!r}]: {listing(dict.fromkeys(texts[others]))}. "
                "They are left out of the fit; `mask_var` can ask for them."
            )
            return others
    return np.zeros(len(matrix.genes), bool)


def warn_of_non_genes(weighted: Iterable[str]) -> None:
    """Name the features of a signature that look like something else than genes."""
    if suspects := [name for name in weighted if _NOT_A_GENE.search(name)]:
        warn(
            f"The signature uses features that look like antibodies, guides or control probes: {listing(suspects)}. "
            "If they are, remove them before normalising, or leave them out with `mask_var`."
        )


def warn_of_names(matrix: Matrix) -> None:
    """Say if the names will not match in other data."""
    if repeated := repeated_names(matrix.genes):
        warn(
            f"Some gene names are duplicates, which cannot be matched in other data: {listing(repeated)}. "
            "Call `adata.var_names_make_unique()` first."
        )
    if are_row_numbers(matrix.genes) and (better := naming_columns(matrix.other_gene_names())):
        warn(
            "The genes are named by row numbers, which will match the wrong genes in other data. "
            f"Pass {gene_symbols_advice(better)}."
        )

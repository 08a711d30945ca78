"""A table of genes by types, as a reference."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.inputs.label_checks import warn_of_spellings
from sc_droplasso._anndata.inputs.labels import MAX_CLASSES
from sc_droplasso._data.genes.matching import match_names
from sc_droplasso._messages import listing, logger
from sc_droplasso._model.components import Components
from sc_droplasso._model.derived import of_table
from sc_droplasso._record import check_storable


def model_of_table(table: pd.DataFrame, query_genes: Sequence[str]) -> Components:
    """Genes may be in rows or in columns. A gene that is listed twice, as on a microarray, gets its mean."""
    values = _numbers(table)
    genes, names = (frames.as_texts(axis) for axis in (table.index, table.columns))
    in_rows, in_columns = (np.sum(match_names(np.unique(axis), query_genes)[0] >= 0) for axis in (genes, names))
    if not in_rows and not in_columns:
        raise ValueError(
            f"The table has no gene in common with the query. Its rows are named like {listing(genes[:3])} and its "
            f"columns like {listing(names[:3])}; the query has {listing(query_genes[:3])}. Name the genes in the same "
            "way, or pass `gene_symbols` or `gene_map`."
        )
    if in_columns > in_rows:
        logger.info("The table's genes are in its columns.")
        values = values.T
        genes, names = (frames.as_texts(axis) for axis in (table.columns, table.index))
    check_storable([*genes, *names], "The table")
    codes, classes = pd.factorize(names)
    if not 2 <= len(classes) <= MAX_CLASSES:
        raise ValueError(
            f"A table needs 2 to {MAX_CLASSES:,} types, but this has {len(classes):,}: {listing(classes)}."
        )
    by_gene = pd.DataFrame(values).groupby(genes).mean()
    if len(flat := names[np.ptp(by_gene.to_numpy(), axis=0) == 0]):
        raise ValueError(f"In the table, all genes have one value for: {listing(flat)}. Remove those profiles.")
    warn_of_spellings(list(classes))
    return of_table(by_gene.index.to_numpy(object), list(classes), by_gene.to_numpy().T, codes)


def _numbers(table: pd.DataFrame) -> np.ndarray:
    if table.empty:
        raise ValueError(f"The table is empty: it has {table.shape[0]:,} rows and {table.shape[1]:,} columns.")
    for name, column in table.infer_objects().items():
        if column.dtype.kind not in "iufb":
            example = next((value for value in column if isinstance(value, str)), column.iloc[0])
            raise ValueError(
                f"The table's column {name!r} holds text, such as {example!r}, where a profile has numbers. Gene names "
                "belong in the index (`set_index`). Pass markers as a mapping from each type to its genes."
            )
    values = table.to_numpy(np.float64, na_value=np.nan)
    if len(bad := np.argwhere(~np.isfinite(values))):
        raise ValueError(
            f"The table holds NaN or infinity in {len(bad):,} place(s), first in row {table.index[bad[0, 0]]!r} and "
            f"column {table.columns[bad[0, 1]]!r}. Remove those genes (`dropna`), or fill in 0 if they are absent."
        )
    return values

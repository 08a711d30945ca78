"""Which matrix of an AnnData is used, and what its genes are called."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._chunks.integrity import paths_behind, unchanged
from sc_droplasso._chunks.opening import open_matrix
from sc_droplasso._chunks.source import Source
from sc_droplasso._data import gene_names
from sc_droplasso._data.scan import NonFiniteError
from sc_droplasso._data.units import Hints
from sc_droplasso._kernels.csr import LARGEST, as_csr, in_float32
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._record import check_storable

# As Cell Ranger, Xenium, muon and CELLxGENE write them
_TYPE_COLUMNS = ("feature_types", "feature_type", "feature_biotype")
_GENE_TYPES = {"gene expression", "gex", "gene", "rna"}
_NOT_A_GENE = re.compile(
    r"^(blank[-_]?\d|neg(control|prb|ative\d)|(unassigned|deprecated)codeword|falsecode|systemcontrol|ercc-\d"
    r"|(adt|hto|prot|ab)[-_:]|hashtag)|[-_](totalseq\w*|adt|prot|ab)$|non[-_]?targeting|sgrna",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Matrix:
    """`X`, a layer or `raw.X`, before any value is read."""

    source: Source
    genes: np.ndarray
    var: pd.DataFrame  # Of the matrix's own genes
    cells: pd.Index
    name: str
    hints: Hints
    paths: list[Path]  # The files that it is read from

    @property
    def names(self) -> gene_names.QueryNames:
        """Everything that might name the genes."""
        return gene_names.QueryNames(self.genes, self.other_gene_names, self.cells)

    def other_gene_names(self) -> dict[str, np.ndarray]:
        """Return the columns of `var` that hold text or whole numbers, and so might name the genes."""
        return {
            str(name): frames.as_texts(values)
            for name, values in self.var.items()
            if values.dtype.kind in "OUTSiu" or (values.dtype.kind == "f" and (values.dropna() % 1 == 0).all())
        }

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Refuse files that change meanwhile, and turn the position of a NaN into the names of its cell and gene."""
        try:
            with unchanged(self.paths):
                yield
        except NonFiniteError as error:
            cell = self.cells[error.args[0]]
            gene = self.genes[error.args[1]]
            raise ValueError(
                f"`{self.name}` holds NaN or infinity, at cell {cell!r} and gene {gene!r}. A value beyond {LARGEST:g} "
                "counts as infinite. Fill in such values, or remove their cells or genes."
            ) from None


def choose_matrix(adata: AnnData, layer: str | None, use_raw: bool | None) -> tuple[Any, str, pd.DataFrame]:
    """Return the matrix, its name and its `var`. `.raw` is used only when asked for."""
    var = frames.in_memory(adata.var)
    if use_raw is not None and _checks.flag("use_raw", use_raw):
        if layer is not None:
            raise ValueError("Pass either `layer` or `use_raw=True`, not both.")
        if adata.raw is None:
            raise ValueError(f"`use_raw=True`, but there is no `.raw`. The layers are: {listing(_layers(adata))}.")
        return adata.raw.X, "raw.X", raw_var(frames.in_memory(adata.raw.var), var)
    if layer is not None:
        return get_layer(adata, layer, "layer"), f"layers[{layer!r}]", var
    if (values := adata.X) is None:
        raise ValueError(f"`X` is None. Pass `layer=`; the layers are: {listing(_layers(adata))}.")
    return values, "X", var


def read_matrix(
    adata: AnnData,
    layer: str | None,
    use_raw: bool | None,
    gene_symbols: str | None,
    n_jobs: int,
    *,
    in_full: bool = False,
) -> Matrix:
    """Open the matrix and name its genes. A gene without a symbol keeps its name in `var_names`.

    Values are rounded to float32 as they are read, unless they are wanted `in_full`.
    """
    values, name, var = choose_matrix(adata, layer, use_raw)
    if 0 in values.shape:
        raise ValueError(f"`{name}` is empty: it has {values.shape[0]:,} cells and {values.shape[1]:,} genes.")

    genes = frames.as_texts(var.index)
    if gene_symbols is not None:
        symbols = frames.column(var, gene_symbols, "gene_symbols", "var")
        genes = np.where(symbols.isna().to_numpy(), genes, frames.as_texts(symbols))
    check_storable(genes, "The list of genes")
    paths = paths_behind(values)
    with unchanged(paths):
        source = open_matrix(values, n_jobs)
    if values.dtype != np.float32 and not in_full:
        source = source.converted((in_float32,))
    return Matrix(source, genes, var, adata.obs_names, name, _hints(adata, var), paths)


def _hints(adata: AnnData, var: pd.DataFrame) -> Hints:
    """Collect what `sc.pp.log1p` and `sc.pp.scale` have noted."""

    def numbers(name: str) -> np.ndarray | None:
        if list(var.columns).count(name) != 1 or var[name].dtype.kind != "f":
            return None
        return values if np.isfinite(values := var[name].to_numpy(np.float64, na_value=np.nan)).all() else None

    base = noted.get("base") if isinstance(noted := adata.uns.get("log1p"), Mapping) else None
    is_other_base = isinstance(base, Real) and float(base) > 1 and not np.isclose(float(base), np.e)
    marks = var.get("feature_is_filtered")
    filtered = marks.to_numpy() if isinstance(marks, pd.Series) and marks.dtype == bool else False
    return Hints(float(base) if is_other_base else None, numbers("std"), numbers("mean"), filtered)  # type: ignore[arg-type]


def read_counts(adata: AnnData, counts_layer: str | None, matrix: Matrix) -> sparse.csr_array | None:
    if counts_layer is None:
        return None
    values = get_layer(adata, counts_layer, "counts_layer")
    if not (sparse.issparse(values) or isinstance(values, np.ndarray)):
        raise ValueError("`counts_layer` cannot be read out of core. Leave it out: counts are then recovered from X.")
    if not matrix.var.index.equals(adata.var_names):
        raise ValueError("`counts_layer` has other genes than `.raw`. Leave it out, or do not use `use_raw`.")
    counts = as_csr(values)
    if not np.all((counts.data >= 0) & (counts.data < 2**31) & (counts.data == np.rint(counts.data))):
        raise ValueError(f"`counts_layer`: layers[{counts_layer!r}] must hold whole counts, from 0 to 2 billion.")
    return in_float32(counts)


def _layers(adata: AnnData) -> list[str]:
    return [name for name in adata.layers if name is not None]  # Newer anndata lists X under None.


def get_layer(adata: AnnData, name: str, option: str) -> Any:
    if name not in _layers(adata):
        raise KeyError(f"`{option}`: there is no layer {name!r}. The layers are: {listing(_layers(adata))}.")
    return adata.layers[name]


def raw_var(own: pd.DataFrame, var: pd.DataFrame) -> pd.DataFrame:
    """Lay the columns of `var`, which are the newer ones, over the genes of `.raw`.

    Genes that only `.raw` has keep what its own `var` says, or else are False or missing.
    """
    if var.index.equals(own.index):
        return pd.concat([own.drop(columns=var.columns, errors="ignore"), var], axis=1)
    var = var[~var.index.duplicated(keep=False)]
    merged = {}
    for name, values in var.items():
        newer = values.astype(object).reindex(own.index).to_numpy()
        missing = False if values.dtype == bool else np.nan
        older = own[name].to_numpy(object) if name in own else missing
        merged[name] = np.where(own.index.isin(var.index), newer, older)
    newest = pd.DataFrame(merged, index=own.index).infer_objects()
    return pd.concat([own.drop(columns=var.columns, errors="ignore"), newest], axis=1)


def not_genes(matrix: Matrix, asked_for: np.ndarray | None) -> np.ndarray:
    """Return a mask of the antibodies, guides and control probes among the genes, except those that are `asked_for`."""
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
    if repeated := gene_names.repeated_names(matrix.genes):
        warn(
            f"Some gene names are duplicates, which cannot be matched in other data: {listing(repeated)}. "
            "Call `adata.var_names_make_unique()` first."
        )
    if gene_names.are_row_numbers(matrix.genes) and (better := gene_names.naming_columns(matrix.other_gene_names())):
        warn(
            "The genes are named by row numbers, which will match the wrong genes in other data. "
            f"Pass {gene_names.gene_symbols_advice(better)}."
        )

"""A Matrix Market file with its lists of cells and genes, as Cell Ranger leaves them or as GEO renames them."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import io, sparse

from sc_droplasso._report import listing, logger
from sc_droplasso._text.decoding import at_line, named, open_bytes
from sc_droplasso._text.fields import Row, read_rows

_MATRIX = re.compile(r"[^.].*\.mtx(\.gz)?", re.IGNORECASE)
_LIST = re.compile(r"(?!\.).*(barcodes|features|genes).*\.(tsv|txt|csv)(\.gz)?", re.IGNORECASE)
_ROLE = re.compile(r"matrix|barcodes|features|genes|(\.(mtx|tsv|txt|csv))?(\.gz)?$|[._-]")
_EXPRESSION = "Gene Expression"


def is_matrix_file(path: Path) -> bool:
    """Tell the matrix itself, by which one sample of several in a folder is named."""
    return bool(_MATRIX.fullmatch(path.name))


def is_member(path: Path) -> bool:
    """Tell a file that is named like one of the three."""
    return is_matrix_file(path) or bool(_LIST.fullmatch(path.name))


def read_matrix_folder(path: Path) -> AnnData:
    """Read a folder's only sample, or the sample of a matrix file. Genes are named by symbol, as scanpy does."""
    matrix = _only_matrix(path) if path.is_dir() else path
    cell_file, gene_file = _companion(matrix, ("barcodes",)), _companion(matrix, ("features", "genes"))
    cells, var = [row.fields[0] for row in _rows(cell_file)], _genes(gene_file)
    values = _values(matrix)
    if values.shape == (len(var), len(cells)):
        values = values.T
    elif values.shape != (len(cells), len(var)):
        raise ValueError(
            f"{named(matrix)} is {values.shape[0]:,} by {values.shape[1]:,}, but {gene_file.name!r} lists "
            f"{len(var):,} genes and {cell_file.name!r} {len(cells):,} cells. The lists must be those of this matrix, "
            "without a header."
        )
    values = sparse.csr_matrix(values)
    if "feature_types" in var and 0 < (kept := (var["feature_types"] == _EXPRESSION).to_numpy()).sum() < len(var):
        values, var = values[:, kept], var[kept]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Variable names are not unique")
        adata = AnnData(values, obs=pd.DataFrame(index=cells), var=var)
    adata.var_names_make_unique()
    return adata


def _sample(path: Path) -> str:
    """Return what a file's name says beyond its role, such as GEO's prefix."""
    return _ROLE.sub("", path.name.casefold())


def _by_sample(folder: Path, pattern: re.Pattern[str], words: tuple[str, ...] = ("",)) -> dict[str, Path]:
    """Of a file and its gzipped copy, the unpacked one stands."""
    files = [file for file in sorted(folder.iterdir(), reverse=True) if pattern.fullmatch(file.name)]
    return {_sample(file): file for file in files if any(word in file.name.casefold() for word in words)}


def _only_matrix(folder: Path) -> Path:
    found = sorted(_by_sample(folder, _MATRIX).values())
    if len(found) > 1:
        raise ValueError(
            f"{named(folder)} holds {len(found):,} samples: {listing(file.name for file in found)}. "
            f"Name one by its matrix file, such as {named(found[0])}."
        )
    if not found:
        below = sorted({file.parent for depth in ("*/", "*/*/") for file in folder.glob(f"{depth}*.mtx*")})
        mend = f"Pass one of: {listing(below)}." if below else f"It holds: {listing(sorted(folder.iterdir()))}."
        raise ValueError(f"{named(folder)} is no .zarr store, and holds no .mtx file. {mend}")
    return found[0]


def _companion(matrix: Path, words: tuple[str, ...]) -> Path:
    """Return the list that is named like the matrix, or else the one list that no other sample claims."""
    lists = _by_sample(matrix.parent, _LIST, words)
    if _sample(matrix) in lists:
        return lists[_sample(matrix)]
    if len(lists) == 1 and not lists.keys() & _by_sample(matrix.parent, _MATRIX).keys():
        (shared,) = lists.values()
        logger.info(f"Taking the {words[0]} of {matrix.name!r} from {shared.name!r}.")
        return shared
    wanted = re.sub(r"(matrix)?\.mtx.*", "", matrix.name, flags=re.IGNORECASE) + f"{words[0]}.tsv"
    raise FileNotFoundError(f"{named(matrix)} needs its {words[0]} beside it, in {wanted!r} or {wanted + '.gz'!r}.")


def _rows(path: Path) -> list[Row]:
    return list(read_rows(path, "," if ".csv" in path.name.casefold() else "\t"))


def _genes(path: Path) -> pd.DataFrame:
    """The columns are the id, the symbol and, from version 3, the type. Other tools write the name alone."""
    rows = _rows(path)
    width = min(len(rows[0].fields), 3) if rows else 1
    if short := next((row for row in rows if len(row.fields) < width), None):
        raise at_line(path, short.number, f"{short.fields[0]!r} has fewer fields than the first line. Complete it.")
    columns = [[row.fields[k] for row in rows] for k in range(width)]
    if width == 1:
        return pd.DataFrame(index=columns[0])
    ids, symbols, *types = columns
    names = [symbol or gene for symbol, gene in zip(symbols, ids, strict=True)]
    return pd.DataFrame({"gene_ids": ids} | ({"feature_types": types[0]} if types else {}), index=names)


def _values(path: Path) -> sparse.coo_matrix:
    with open_bytes(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)  # Either kind of result will do.
        try:
            return sparse.coo_matrix(io.mmread(stream), dtype=np.float32)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{named(path)} is truncated, or is not a Matrix Market file: {error}") from error

"""A Matrix Market file with its lists of cells and genes, as a pipeline leaves them or as GEO renames them.

A file's name is a role, such as "barcodes", and a sample, which is all the rest. Files of one sample belong together.
"""

import io
import itertools
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.io
from anndata import AnnData
from scipy import sparse

from sc_droplasso._io.stores import gene_expression, on_all_cells
from sc_droplasso._io.text import MISSING, TextPath, at_line, named, open_bytes, read_rows
from sc_droplasso._messages import listing, logger, warn

_MATRIX = re.compile(r"([^.].*)\.mtx(\.gz)?", re.IGNORECASE)
_LIST = re.compile(r"([^.].*)\.(tsv|txt|csv)(\.gz)?", re.IGNORECASE)
# The words of Cell Ranger and STARsolo, kb-python, Parse and alevin-fry. The last such word in a name counts.
_WORDS = {
    "prefixes": r"barcodes\.prefix",
    "barcodes": r"barcodes|cell_metadata|(?<=quants_mat_)rows",
    "features": r"(all_)?genes(?!\.names)|features|(?<=quants_mat_)cols",
    "names": r"genes\.names",
    "whole": r"(count_)?matrix|\bDGE$|(?<=\.)total$",
    "part": r"(un)?spliced$|ambiguous$|(?<=\.)(mature|nascent)$",
    "other": r"(?<=\.)(cell|nucleus)$|(UniqueAndMult|umiDedup)-\w+$",
}
_ROLE = re.compile("|".join(f"(?P<{role}>{words})" for role, words in _WORDS.items()), re.IGNORECASE)
_TITLES = re.compile(r"x|bc_wells|(cell|barcode|gene|feature)s?(.?(id|name|barcode|symbol)s?)?|id|name", re.IGNORECASE)
_CELLS_IN_ROWS = re.compile(r"cells_x_|quants_mat|cell_metadata|spliced\.barcodes")
_BLOCK_BYTES = 30_000_000
_MOST_REMARKS = 10_000
# scipy reads a number up to the first character that it does not know, and takes no notice of the rest.
_KNOWN_BYTES = b"0123456789.eE+- \t\r\n"


class _File(NamedTuple):
    path: Path
    role: str
    sample: str
    stem: str


def is_matrix_file(path: Path) -> bool:
    """Tell whether a path is named like a Matrix Market file."""
    return bool(_MATRIX.fullmatch(path.name))


def folder_of(path: Path) -> Path:
    """Return the folder of a matrix file. Given a folder without one, return the only one below it that has one."""
    if not path.is_dir():
        return path.parent
    for pattern in ("*", "*/*", "*/*/*"):
        if found := sorted({file.parent for file in path.glob(pattern) if is_matrix_file(file)}):
            if len(found) > 1:
                raise ValueError(f"{named(path)} holds no .mtx file itself. Pass one of: {listing(found)}.")
            return found[0]
    raise ValueError(
        f"{named(path)} is no .zarr store and holds no .mtx file, only: {listing(sorted(path.iterdir()))}."
    )


def read_matrix_folder(path: Path) -> AnnData:
    """Read a folder's only sample, or one matrix file. Genes are named by symbol where there is one."""
    folder = folder_of(path)
    # If a file has a gzipped copy, the unpacked one is read.
    parsed = filter(None, map(parse_name, sorted(folder.iterdir(), reverse=True)))
    files = sorted({(file.stem, is_matrix_file(file.path)): file for file in parsed}.values())
    matrices = _only_sample(folder, files) if path.is_dir() else list(filter(None, [parse_name(path)]))
    parts = [_read_matrix(matrix, files) for matrix in matrices]
    if len(parts) == 1:
        return parts[0]
    if not all(part.var_names.equals(parts[0].var_names) for part in parts):
        raise ValueError(f"The matrices in {named(folder)} have different genes. Name one by its file.")
    logger.info(f"Adding the counts of {listing(matrix.path.name for matrix in matrices)}.")
    values, obs = on_all_cells(parts)
    return gene_expression(sum(values), obs, parts[0].var)


def parse_name(path: Path) -> _File | None:
    is_matrix = is_matrix_file(path)
    if not (name := (_MATRIX if is_matrix else _LIST).fullmatch(path.name)):
        return None
    stem = name[1]
    roles = ("whole", "part", "other") if is_matrix else ("prefixes", "barcodes", "features", "names")
    words = [word for word in _ROLE.finditer(stem) if word.lastgroup in roles]
    if not words:
        return _File(path, "whole", stem, stem) if is_matrix else None
    rest = stem[: words[-1].start()].rstrip("._-"), stem[words[-1].end() :].lstrip("._-")
    return _File(path, str(words[-1].lastgroup), "_".join(filter(None, rest)), stem)


def _only_sample(folder: Path, files: list[_File]) -> list[_File]:
    """Return the matrix of all counts, or else those of the parts that add up to it."""
    # alevin-fry writes the mean and variance of its bootstraps beside the counts.
    matrices = [file for file in files if is_matrix_file(file.path)]
    matrices = [file for file in matrices if not file.stem.startswith("bootstraps_")] or matrices
    chosen = [file for file in matrices if file.role == "whole"]
    if not chosen and len({file.sample for file in matrices}) == 1:
        chosen = [file for file in matrices if file.role == "part"]
        if chosen:
            return chosen
    found = chosen if len(chosen) == 1 and {file.sample for file in matrices} == {chosen[0].sample} else matrices
    if len(found) > 1:
        raise ValueError(
            f"{named(folder)} holds {len(found):,} samples: {listing(file.path.name for file in found)}. "
            f"Name one by its matrix file, such as {named(found[0].path)}."
        )
    return found


def _companion(matrix: _File, role: str, files: list[_File]) -> Path | None:
    """Return the list that is named like the matrix, or else the one list that no other sample claims."""
    lists = {file.sample: file.path for file in files if file.role == role}
    if own := lists.get(matrix.stem) or lists.get(matrix.sample):
        return own
    claimed = {name for file in files if is_matrix_file(file.path) for name in (file.sample, file.stem)}
    free = [sample for sample in lists if sample not in claimed]
    alike = [sample for sample in free if _loosely(sample) == _loosely(matrix.sample)]
    if len(candidates := alike or (free if len(lists) == 1 else [])) != 1:
        return None
    logger.info(f"Taking the {role} of {matrix.path.name!r} from {lists[candidates[0]].name!r}.")
    return lists[candidates[0]]


def _loosely(sample: str) -> str:
    return re.sub(r"matrix|[._-]", "", sample.casefold())


def _read_matrix(matrix: _File, files: list[_File]) -> AnnData:
    cell_file, gene_file = (_companion(matrix, role, files) for role in ("barcodes", "features"))
    if cell_file is None or gene_file is None:
        role = "barcodes" if cell_file is None else "features"
        wanted = "_".join(filter(None, (matrix.sample, f"{role}.tsv")))
        raise FileNotFoundError(
            f"{named(matrix.path)} needs its {role} beside it, in {wanted!r}, which may be gzipped."
        )
    cells = _read_list(cell_file)
    genes = _read_list(gene_file)
    with open_bytes(matrix.path) as stream:
        try:
            values = _read_market(matrix.path, stream)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{named(matrix.path)} is truncated, or is not a Matrix Market file: {error}") from error
    is_transposed = values.shape == (len(genes), len(cells))
    if is_transposed and not (len(genes) == len(cells) and _CELLS_IN_ROWS.search(cell_file.name)):
        values = values.T
    elif values.shape != (len(cells), len(genes)):
        raise ValueError(
            f"{named(matrix.path)} is {values.shape[0]:,} by {values.shape[1]:,}, but {gene_file.name!r} lists "
            f"{len(genes):,} genes and {cell_file.name!r} {len(cells):,} cells. The lists must be those of this matrix."
        )
    # alevin-fry has three columns for a gene: spliced under its name, unspliced with "-U" and ambiguous with "-A".
    names = genes.iloc[:, 0].tolist()
    n_genes = len(names) // 3
    if names == [name + ending for ending in ("", "-U", "-A") for name in names[:n_genes]]:
        logger.info("Adding each gene's spliced, unspliced and ambiguous counts.")
        values = sum(values.tocsc()[:, first : first + n_genes] for first in n_genes * np.arange(3))
        genes = genes[:n_genes]
    obs = cells.set_index(cells.columns[0]).rename_axis(None)
    obs = pd.DataFrame({name: _typed(values) for name, values in obs.items() if isinstance(name, str)}, obs.index)
    if (prefix_file := _companion(matrix, "prefixes", files)) is not None:  # kb-python tells batches apart by them.
        if len(prefixes := _read_list(prefix_file).iloc[:, 0]) != len(obs):
            raise ValueError(f"{named(prefix_file)} has {len(prefixes):,} prefixes for {len(obs):,} cells.")
        obs.index = pd.Index(prefixes.to_numpy() + obs.index.to_numpy(object), dtype=object)
    return gene_expression(values, obs, _describe_genes(genes, _companion(matrix, "names", files), matrix.path.parent))


def _read_list(path: Path) -> pd.DataFrame:
    """Read a list of barcodes or genes. Its columns are numbered, unless the first line has their titles."""
    first = next((row.fields for row in read_rows(path, "\t")), [""])
    separator = "\t" if len(first) > 1 else max("\t,;", key=first[0].count)
    if not (rows := list(read_rows(path, separator))):
        raise ValueError(f"{named(path)} is empty.")
    has_header = bool(_TITLES.fullmatch(next(filter(None, rows[0].fields), "")))
    width = len(rows[0].fields) if has_header else min(len(rows[0].fields), 3)
    if short := next((row for row in rows if len(row.fields) < width), None):
        raise at_line(path, short.number, f"{short.fields[0]!r} has fewer fields than the first line. Complete it.")
    table = pd.DataFrame([row.fields[:width] for row in rows[has_header:]], columns=range(width), dtype=object)
    if has_header:
        table = table.set_axis(rows[0].fields, axis=1).loc[:, ~pd.Index(rows[0].fields).duplicated()]
    # R and pandas put the rows' numbers first, under no title.
    return table.drop(columns="") if has_header and not rows[0].fields[0] else table


def _typed(texts: pd.Series) -> Any:
    """Return a column of metadata as numbers if it holds only those, and else as categories. 007 is a name."""
    texts = texts.mask(texts.isin(MISSING))
    numbers = pd.to_numeric(texts, errors="coerce")
    is_number = numbers.count() == texts.count() and not any(re.match(r"0\d", each) for each in texts.dropna().unique())
    return numbers.to_numpy() if is_number else pd.Categorical(texts)


def _describe_genes(genes: pd.DataFrame, name_file: Path | None, folder: Path) -> pd.DataFrame:
    """Return `var`, from the columns of id, symbol and type, or else from a separate file of symbols."""
    ids = genes.iloc[:, 0].tolist()
    if genes.shape[1] > 1:
        symbols = genes.iloc[:, 1].tolist()
    elif name_file is not None:
        if len(symbols := _read_list(name_file).iloc[:, 0].tolist()) != len(ids):
            raise ValueError(f"{named(name_file)} has {len(symbols):,} names for {len(ids):,} genes.")
    elif (lookup := folder.resolve().parent / "gene_id_to_name.tsv").is_file():  # From simpleaf
        symbol_of = {row.fields[0]: row.fields[-1] for row in read_rows(lookup, "\t")}
        symbols = [symbol_of.get(gene, "") for gene in ids]
    else:
        return pd.DataFrame(index=ids)
    others = genes.iloc[:, 2:].rename(columns={2: "feature_types", "feature_type": "feature_types"})
    names = [symbol or gene for symbol, gene in zip(symbols, ids, strict=True)]
    return pd.DataFrame({"gene_ids": ids} | {name: values.tolist() for name, values in others.items()}, index=names)


def _read_market(path: TextPath, stream: Any) -> sparse.coo_matrix:
    """Read a Matrix Market file as pipelines write it, which is not always as the format says."""
    lines = itertools.islice(iter(lambda: stream.readline(_BLOCK_BYTES), b""), _MOST_REMARKS)
    banner = next(lines, b"").removeprefix(b"\xef\xbb\xbf").lower().split()
    sizes = next((line for line in lines if line.strip() and not line.startswith(b"%")), b"").split()
    if banner[:2] != [b"%%matrixmarket", b"matrix"] or banner[4:] != [b"general"]:
        raise ValueError("it must begin with a line such as '%%MatrixMarket matrix coordinate integer general'.")
    n_rows, n_columns, *promised = (int(float(size)) for size in sizes)
    # R writes 100000 as 1e+05, so an "integer" file is read as a real one.
    blocks = []
    while block := stream.read(_BLOCK_BYTES) + stream.readline(_BLOCK_BYTES):
        if strange := block.translate(None, _KNOWN_BYTES):
            raise ValueError(f"it has {strange[:1].decode('latin-1')!r} among its numbers.")
        with np.errstate(over="ignore"):  # The check of the values names a cell whose value is too large for float32.
            blocks += [_parse_block(block.strip(), (n_rows, n_columns), not promised)] if block.strip() else []
    n_entries = sum(len(values) for *_, values in blocks)
    if [n_entries] != (promised or [n_rows * n_columns]):
        raise ValueError(f"it has {n_entries:,} entries, which is not what its header says.")
    if not blocks:
        return sparse.coo_matrix((n_rows, n_columns), dtype=np.float32)
    rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
    if not promised:
        return sparse.coo_matrix(values.reshape(n_columns, n_rows).T)
    # STARsolo may put several values on a line: parts of a count, or one count by several ways of merging UMIs.
    about = f"{named(path)} has {values.shape[1]} values on each line"
    if values.shape[1] > 1 and values.all():
        warn(f"{about}, none of them 0. They are taken for several versions of one count, and the first is used.")
        values = values[:, :1]
    elif values.shape[1] > 1:
        logger.info(f"{about}. They are taken for spliced, unspliced and ambiguous counts, and added.")
    return sparse.coo_matrix((values.sum(axis=1), (rows, columns)), (n_rows, n_columns))


def _parse_block(block: bytes, shape: tuple[int, int], is_dense: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows and columns from 0, and the values by lines."""
    n_lines = block.count(b"\n") + 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)  # Either kind of result will do.
        if len(block[:1000].split(b"\n")[0].split()) == 3 and not is_dense:
            header = b"%%%%MatrixMarket matrix coordinate real general\n%d %d %d\n" % (*shape, n_lines)
            try:  # It is many times faster than numpy, but knows no empty line, and no exponent in an index.
                found = scipy.io.mmread(io.BytesIO(header + block + b"\n"))
                return found.row, found.col, found.data[:, None].astype(np.float32)
            except ValueError:
                pass
    table = np.loadtxt(io.BytesIO(block), ndmin=2)
    if is_dense:
        return np.empty(0), np.empty(0), table.astype(np.float32)
    places = table[:, :2]
    if places.shape[1] < 2 or np.any((places < 1) | (places > shape) | (places != np.rint(places))):
        raise ValueError("an entry lies outside the matrix.")
    values = table[:, 2:] if table.shape[1] > 2 else np.ones((len(table), 1))
    rows, columns = places.astype(np.int64).T - 1
    return rows, columns, values.astype(np.float32)

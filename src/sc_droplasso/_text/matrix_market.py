"""Matrix Market files as pipelines write them, which is not always as the format says."""

import io
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io
from scipy import sparse

from sc_droplasso._messages import logger, warn
from sc_droplasso._text.decoding import TextPath, named, open_bytes

_BLOCK_BYTES = 30_000_000
_MOST_REMARKS = 10_000
# scipy reads a number up to the first character that it does not know, and takes no notice of the rest.
_KNOWN_BYTES = b"0123456789.eE+- \t\r\n"


def read_matrix_market(path: TextPath) -> sparse.coo_matrix:
    """Read a file, gzipped or not, a block of lines at a time."""
    with open_bytes(path) as stream:
        try:
            return _read(path, stream)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{named(path)} is truncated, or is not a Matrix Market file: {error}") from error


def _read(path: TextPath, stream: Any) -> sparse.coo_matrix:
    lines = itertools.islice(iter(lambda: stream.readline(_BLOCK_BYTES), b""), _MOST_REMARKS)
    banner = next(lines, b"").removeprefix(b"\xef\xbb\xbf").lower().split()
    sizes = next((line for line in lines if line.strip() and not line.startswith(b"%")), b"").split()
    if banner[:2] != [b"%%matrixmarket", b"matrix"] or banner[4:] != [b"general"]:
        raise ValueError("it must begin with a line such as '%%MatrixMarket matrix coordinate integer general'.")
    n_rows, n_columns, *promised = (int(float(size)) for size in sizes)
    # R writes 100000 as 1e+05, so an "integer" file is read as a real one.
    blocks = [_parse(block, (n_rows, n_columns), is_dense=not promised) for block in _blocks(stream)]
    n_entries = sum(len(values) for *_, values in blocks)
    if [n_entries] != (promised or [n_rows * n_columns]):
        raise ValueError(f"it has {n_entries:,} entries, which is not what its header says.")
    if not blocks:
        return sparse.coo_matrix((n_rows, n_columns), dtype=np.float32)
    rows, columns, values = map(np.concatenate, zip(*blocks, strict=True))
    if not promised:
        return sparse.coo_matrix(values.reshape(n_columns, n_rows).T)
    return sparse.coo_matrix((_one_value(path, values), (rows, columns)), (n_rows, n_columns))


def _blocks(stream: Any) -> Iterator[bytes]:
    while block := stream.read(_BLOCK_BYTES) + stream.readline(_BLOCK_BYTES):
        if strange := block.translate(None, _KNOWN_BYTES):
            raise ValueError(f"it has {strange[:1].decode('latin-1')!r} among its numbers.")
        if block := block.strip():
            yield block


def _parse(block: bytes, shape: tuple[int, int], is_dense: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows and columns from 0, and the values by lines."""
    n_lines = block.count(b"\n") + 1
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*spmatrix", DeprecationWarning)  # Either kind of result will do.
        if len(block[:1000].split(b"\n")[0].split()) == 3 and not is_dense:
            header = b"%%%%MatrixMarket matrix coordinate real general\n%d %d %d\n" % (*shape, n_lines)
            try:  # It is many times faster than numpy, but knows no empty line, and no exponent in an index.
                found = scipy.io.mmread(io.BytesIO(header + block + b"\n"))
                return found.row, found.col, _in_float32(found.data[:, None])
            except ValueError:
                pass
    table = np.loadtxt(io.BytesIO(block), ndmin=2)
    if is_dense:
        return np.empty(0), np.empty(0), _in_float32(table)
    places = table[:, :2]
    if places.shape[1] < 2 or np.any((places < 1) | (places > shape) | (places != np.rint(places))):
        raise ValueError("an entry lies outside the matrix.")
    values = table[:, 2:] if table.shape[1] > 2 else np.ones((len(table), 1))
    rows, columns = places.astype(np.int64).T - 1
    return rows, columns, _in_float32(values)


def _in_float32(values: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):  # The check of the values names the cell and the gene.
        return values.astype(np.float32)


def _one_value(path: TextPath, values: np.ndarray) -> np.ndarray:
    """STARsolo has put several on a line: parts of a count, or one count by several ways of merging UMIs."""
    about = f"{named(path)} has {values.shape[1]} values on each line"
    if values.shape[1] > 1 and values.all():
        warn(f"{about}, none of them 0. They are taken for several versions of one count, and the first is used.")
        return values[:, 0]
    if values.shape[1] > 1:
        logger.info(f"{about}. They are taken for spliced, unspliced and ambiguous counts, and added.")
    return values.sum(axis=1)

"""Steps that turn a chunk of stored values into others. Each treats a cell by itself, and keeps the columns."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Plan, Result, Source, Started
from sc_droplasso._data.units.counts import two_smallest
from sc_droplasso._data.units.kinds import ROUNDING
from sc_droplasso._data.units.scan import cell_values
from sc_droplasso._kernels.rows import as_csr
from sc_droplasso._kernels.values import log_normalised, scaled_rows, unlogged, with_values, without_zeros

Step = Callable[[sparse.csr_array], sparse.csr_array]
Conversion = tuple[Step, ...]


def convert(conversion: Conversion, chunk: sparse.csr_array) -> sparse.csr_array:
    """Take the steps in turn."""
    for step in conversion:
        chunk = step(chunk)
    return chunk


@dataclass(frozen=True)
class ConvertedSource:
    """A matrix whose chunks are converted as they are read."""

    stored: Source
    conversion: Conversion

    @property
    def shape(self) -> tuple[int, int]:
        """Cells, genes."""
        return self.stored.shape

    @property
    def in_memory(self) -> bool:
        """Whether this process holds the whole matrix."""
        return self.stored.in_memory

    def reduce(self, plan: Plan[Result], combine: Callable[[Result, Result], Result], description: str) -> Result:
        """Do the planned work on every converted chunk, and combine the results in row order."""
        return self.stored.reduce(
            lambda rows: functools.partial(_converted_work, self.conversion, plan(rows)), combine, description
        )

    def head(self) -> sparse.csr_array:
        """Return the first rows."""
        return self.convert(self.stored.head())

    def view(self) -> sparse.csr_array | None:
        """Return the whole matrix, if that needs no copy."""
        return None if self.conversion else self.stored.view()

    def spread(self, work: Callable[[int], Result], items: Sequence[int]) -> Started[Result]:
        """Yield the results of other work, in order."""
        return self.stored.spread(work, items)

    def convert(self, rows: sparse.csr_array) -> sparse.csr_array:
        """Convert some rows of the stored matrix."""
        return convert(self.conversion, rows)


def _converted_work(
    conversion: Conversion, work: Callable[[sparse.csr_array], Result], chunk: sparse.csr_array
) -> Result:
    return work(convert(conversion, chunk))


def tidy(chunk: sparse.csr_array) -> sparse.csr_array:
    """Remove what rounding has left below zero, and values that are not finite in genes that are not used."""
    is_fine = (chunk.data > 0) & (chunk.data < np.inf)
    return chunk if is_fine.all() else without_zeros(with_values(chunk, np.where(is_fine, chunk.data, 0)))


def multiply(factor: float, chunk: sparse.csr_array) -> sparse.csr_array:
    """Change the base of a logarithm."""
    return with_values(chunk, chunk.data * chunk.dtype.type(factor))


def log_normalise(total: float, chunk: sparse.csr_array) -> sparse.csr_array:
    """Bring every cell to this total, and take log1p."""
    return log_normalised(chunk, total)


def log_normalise_counts(total: float, chunk: sparse.csr_array) -> sparse.csr_array:
    """Do that only in the cells that are not logged yet."""
    raw = np.repeat(cell_values(chunk).unlogged, np.diff(chunk.indptr))
    return with_values(chunk, np.where(raw, log_normalised(chunk, total).data, chunk.data))


def undo_scaling(std: np.ndarray, mean: np.ndarray | None, chunk: sparse.csr_array) -> sparse.csr_array:
    """Undo `sc.pp.scale`. Values that it clipped stay too small."""
    if mean is None:
        return with_values(chunk, chunk.data * std[chunk.indices].astype(chunk.dtype))
    values = chunk.toarray() * std.astype(chunk.dtype) + mean.astype(chunk.dtype)
    return as_csr(np.where(np.abs(values) > ROUNDING, values, 0))


def log_of_one_count(chunk: sparse.csr_array) -> np.ndarray:
    """For values in proportion to log1p(s * count), return each cell's log1p(s), or NaN.

    The two smallest values stand for 1 and 2 counts, and their ratio, log1p(2 s) / log1p(s), falls with s.
    """
    first, second = two_smallest(chunk)
    logs = np.geomspace(15, 1e-4, 20_000)
    with np.errstate(invalid="ignore"):
        return np.interp(second / first, np.log1p(2 * np.expm1(logs)) / logs, logs, np.nan, np.nan)


def undo_second_normalisation(usual_log_of_one: float, chunk: sparse.csr_array) -> sparse.csr_array:
    """Give back their own scale to logarithms that were normalised as if they were counts."""
    wanted = np.nan_to_num(log_of_one_count(chunk), nan=usual_log_of_one)
    return scaled_rows(chunk, wanted / two_smallest(chunk)[0])


def add_columns(target: np.ndarray, logged: bool, chunk: sparse.csr_array) -> sparse.csr_array:
    """Add column j to column `target[j]`, as counts."""
    values = unlogged(chunk.data) if logged else chunk.data.copy()
    moved = sparse.csr_array((values, target[chunk.indices], chunk.indptr.copy()), shape=chunk.shape)
    moved.sum_duplicates()
    return with_values(moved, np.log1p(moved.data)) if logged else moved

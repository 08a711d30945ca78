"""Linear scores of a chunk of cells. The same pass takes their totals and surveys their values."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.lanes import WIDTH, aligned, load, store, zeros
from sc_droplasso._kernels.rows import Rows, as_rows
from sc_droplasso._model.scaling import Scaling
from sc_droplasso._model.units import Survey

_IGNORED, _ONLY_COUNTED = -2, -1


class NonFiniteError(ValueError):
    """Its arguments are the row and the column of a NaN or infinite value."""


class Scored(NamedTuple):
    """The result for some cells."""

    scores: np.ndarray  # Cells by classes
    totals: np.ndarray  # Over the counted genes
    has_genes: np.ndarray  # Whether a cell has any of the model's genes
    survey: Survey

    @classmethod
    def stack(cls, parts: Sequence["Scored"]) -> "Scored":
        """Join the results of successive chunks."""
        scores, totals, has_genes, surveys = zip(*parts, strict=True)
        survey = functools.reduce(Survey.join, surveys)
        return cls(np.concatenate(scores), np.concatenate(totals), np.concatenate(has_genes), survey)


class Linear(NamedTuple):
    """Linear models on the columns of one matrix."""

    scaling: Scaling
    columns: np.ndarray
    coef: np.ndarray  # Columns by classes
    intercept: np.ndarray

    @classmethod
    def empty(cls, counted: np.ndarray) -> "Linear":
        """Return no model at all, for the sake of the totals and the survey."""
        return cls(Scaling(counted), np.empty(0, np.int64), np.empty((0, 0)), np.empty(0))

    def score(self, chunk: sparse.csr_array, first_row: int = 0) -> Scored:
        """Score a chunk. `first_row` places it in the whole matrix, for errors."""
        if not self.scaling.linear_total:
            return self._score(chunk, first_row)
        survey = Linear.empty(self.scaling.counted)._score(chunk, first_row).survey
        valid = chunk if survey.low >= 0 else abs(chunk)  # The survey will have such cells refused.
        return self._score(self.scaling.renormalised(valid), first_row)._replace(survey=survey)

    def _score(self, chunk: sparse.csr_array, first_row: int) -> Scored:
        (n_cells, _), (n_columns, n_classes) = chunk.shape, self.coef.shape
        role = np.where(self.scaling.counted, _ONLY_COUNTED, _IGNORED).astype(np.int32)
        role[self.columns] = np.arange(n_columns)
        width = WIDTH * math.ceil(n_classes / WIDTH)
        table = aligned(n_columns * width, np.float64).reshape(n_columns, width)
        table[:, :n_classes], table[:, n_classes:] = self.coef, 0
        out = _Out(np.empty((n_cells, width)), *np.empty((3, n_cells)), *np.empty((2, n_cells), bool))
        _score_rows(as_rows(chunk), role, table, np.empty(n_columns + 1, np.int32), np.empty(n_columns + 1), out)

        if not np.isfinite(out.total).all():
            row = int(np.argmin(np.isfinite(out.total)))
            entries = slice(chunk.indptr[row], chunk.indptr[row + 1])
            bad = ~np.isfinite(chunk.data[entries]) & self.scaling.counted[chunk.indices[entries]]
            raise NonFiniteError(first_row + row, int(chunk.indices[entries][np.argmax(bad)]))
        filled = out.high > out.low
        low, high = float(out.low.min(initial=0)), float(out.high.max(initial=0))
        survey = Survey(low, high, int(filled.sum()), int(np.sum(filled & out.whole)))
        scores = out.products[:, :n_classes] * self.scaling.depth_scale(out.total)[:, None] + self.intercept
        return Scored(scores, out.total, out.has_genes, survey)


class _Out(NamedTuple):
    products: np.ndarray
    total: np.ndarray
    low: np.ndarray
    high: np.ndarray
    whole: np.ndarray
    has_genes: np.ndarray


@kernel
def _score_rows(
    rows: Rows, role: np.ndarray, table: np.ndarray, slots: np.ndarray, values: np.ndarray, out: _Out
) -> None:
    """`role` holds each column's row in `table`, or says why it has none. `slots` and `values` are scratch."""
    width = table.shape[1]
    for i in range(len(out.total)):
        total = low = high = 0.0
        whole, found = True, np.uint64(0)
        for entry in range(rows.start[i], rows.start[i + 1]):
            slot, stored = role[rows.column[entry]], np.float64(rows.value[entry])
            x = stored if slot != _IGNORED else 0.0
            total, low, high, whole = (
                total + x,
                x if x < low else low,
                x if x > high else high,
                whole & (x == np.rint(x)),
            )
            slots[found], values[found] = slot, x
            found += np.uint64((slot >= 0) & (x != 0))
        out.total[i], out.low[i], out.high[i], out.whole[i], out.has_genes[i] = total, low, high, whole, found > 0
        for first in range(0, width, WIDTH):
            product = zeros(table)
            for k in range(found):
                product = product + values[k] * load(table, slots[k] * width + first)
            store(out.products, i * width + first, product)

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sc_droplasso._kernels.csr import as_csr, as_rows
from sc_droplasso._kernels.products import weighted_column_sums


def unchecked(columns, pointers):
    matrix = sparse.csr_array((len(pointers) - 1, 4), dtype=np.float32)
    matrix.indices, matrix.indptr = np.array(columns, np.int32), np.array(pointers, np.int32)
    matrix.data = np.arange(1, len(columns) + 1, dtype=np.float32)
    return matrix


@given(st.lists(st.lists(st.integers(0, 3), max_size=5), min_size=1, max_size=4))
def test_any_order_and_repeats_of_columns_end_sorted_and_summed(rows):
    matrix = unchecked([column for row in rows for column in row], np.cumsum([0, *map(len, rows)]))
    wanted, found = matrix.toarray(), as_csr(matrix)
    np.testing.assert_array_equal(found.toarray(), wanted)
    assert [row.tolist() for row in np.split(found.indices, found.indptr[1:-1])] == [sorted(set(row)) for row in rows]


@pytest.mark.parametrize(
    ("columns", "pointers"), [([0, 4], [0, 1, 2]), ([-1, 2], [0, 2, 2]), ([1, -1], [0, 2, 2]), ([0, 1], [0, 3, 2])]
)
def test_indices_that_point_outside_are_refused(columns, pointers):
    with pytest.raises(ValueError, match="damaged"):
        as_csr(unchecked(columns, pointers))


@pytest.mark.parametrize("in_float32", [False, True])
@pytest.mark.parametrize("count", [1, 2, 8, 9, 17, 25])
def test_any_number_of_weights_share_the_passes(count, in_float32):
    rng = np.random.default_rng(count)
    X, cells = rng.poisson(0.5, (60, 40)).astype(np.float32), rng.permutation(60)[:45]
    weights = rng.standard_normal((count, 45))
    found = weighted_column_sums(as_rows(as_csr(X)), cells, list(weights), 40, in_float32=in_float32)
    np.testing.assert_allclose(found, weights @ X[cells], rtol=0, atol=1e-5 if in_float32 else 1e-13)

import numpy as np
import pytest
from scipy import sparse

from sc_droplasso._data.scan import scan_chunk
from sc_droplasso._data.units import Hints, describe, recover_counts, two_smallest
from sc_droplasso._kernels.csr import as_csr

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(RNG.gamma(0.5, 2, 300) * RNG.uniform(0.5, 2, (80, 1))).astype(float)
LINEAR = COUNTS / COUNTS.sum(axis=1, keepdims=True) * 1e4
LOGS = np.log1p(LINEAR)


def described(values):
    return describe(scan_chunk(slice(0, 80), 80, np.ones(300, bool), as_csr(values)), Hints())


@pytest.mark.parametrize(
    ("values", "transform"),
    [(LOGS, None), (LOGS / np.log(2), "base 2"), (LOGS / np.log(10), "base 10"), (np.log1p(LOGS), "logged twice")],
)
def test_logarithms_are_brought_back_to_natural_ones(values, transform):
    found = described(values)
    assert (found.units, found.transform, found.same_totals) == ("log", transform, True)
    np.testing.assert_allclose(found.sample.toarray(), LOGS[found.sample_rows], rtol=1e-6)


@pytest.mark.parametrize(("values", "units"), [(COUNTS, "counts"), (LINEAR, "linear"), (LOGS - LOGS.mean(0), "scaled")])
def test_other_units_are_told_apart(values, units):
    assert described(values).units == units


def test_counts_are_recovered_only_where_there_are_any():
    counts, depth, _ = recover_counts(as_csr(LINEAR))
    np.testing.assert_array_equal(counts.toarray(), COUNTS)
    np.testing.assert_array_equal(depth, COUNTS.sum(axis=1))
    assert not recover_counts(as_csr(LINEAR * RNG.uniform(1, 2, LINEAR.shape)))[1].any()


def test_the_two_smallest_values_are_distinct():
    found = two_smallest(as_csr(sparse.csr_array([[3.0, 1, 1, 2], [0, 5, 5, 0]])))
    np.testing.assert_array_equal(found, [[1, 5], [2, np.inf]])


def test_no_reading_gives_values_too_large_for_logarithms():
    values = np.log1p(3 * LINEAR) * np.random.default_rng(1).choice([1, 2.7], LOGS.shape)
    assert described(values).sample.max() <= values.max()

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse, stats

from sc_droplasso._pipeline import pseudobulk
from sc_droplasso._pipeline.pseudobulk import Samples, permutation_test
from sc_droplasso._pipeline.stability import deal_donors


def samples_of(values, inside, units):
    """Without cell variance to speak of, so that the floor does not bind."""
    samples = Samples.of(sparse.csr_array(values), np.array(inside, bool), np.array(units))
    return samples._replace(cell_variance=np.full(values.shape[1], 1e-9))


@given(st.integers(0, 1000), st.integers(2, 7), st.integers(2, 7))
def test_the_statistic_is_welchs_or_the_paired_one(seed, n_first, n_second):
    values = np.random.default_rng(seed).random((3 * (n_first + n_second), 5))
    means = values.reshape(-1, 3, 5).mean(axis=1)
    sample = np.arange(len(values)) // 3
    unpaired = samples_of(values, sample < n_first, sample)
    wanted = stats.ttest_ind(means[:n_first], means[n_first:], equal_var=False)
    np.testing.assert_allclose(unpaired.differences(unpaired.inside[None]).t[0], wanted.statistic, rtol=1e-6)

    size = min(n_first, n_second)
    paired = samples_of(values[: 6 * size], sample[: 6 * size] % 2, sample[: 6 * size] // 2)
    wanted = stats.ttest_rel(means[1 : 2 * size : 2], means[: 2 * size : 2])
    np.testing.assert_allclose(paired.differences(paired.inside[None]).pvals()[0], wanted.pvalue, rtol=1e-5)


def test_the_prior_of_the_variances_is_recovered():
    rng = np.random.default_rng(0)
    true = 3 * 8 / rng.chisquare(8, 20_000)
    seen = true * rng.chisquare(4, 20_000) / 4
    moderated, df = pseudobulk._moderated(seen[None], 4, np.ones(20_000, bool))
    assert df.item() == pytest.approx(4 + 8, abs=0.7)
    np.testing.assert_allclose(moderated[0], (4 * seen + 8 * 3) / 12, rtol=0.08)


def test_donors_that_agree_by_luck_count_no_more_than_their_cells_allow():
    values = np.tile([[0.0], [2.0], [0.1], [2.1]], (3, 1))
    samples = Samples.of(sparse.csr_array(values), np.arange(12) % 4 > 1, np.arange(12) // 4)
    assert samples.differences(samples.inside[None]).t.item() == pytest.approx(0.1 / np.sqrt(values.var() / 3))


@given(st.integers(0, 1000))
def test_a_mixed_design_is_permuted_as_it_was_randomised(seed):
    units = np.array([0, 0, 1, 1, 2, 2, 3, 4, 5])
    inside = np.array([0, 1, 0, 1, 0, 1, 1, 0, 0], bool)
    values = np.random.default_rng(seed).random((9, 40))

    def statistic(sides):
        samples = samples_of(values, sides, units)
        return np.sort(samples.differences(samples.inside[None]).t[0] ** 2)[-30:].mean()

    allowed = [
        sides
        for sides in itertools.product([0, 1], repeat=9)
        if all(sum(sides[k : k + 2]) == 1 for k in (0, 2, 4)) and sum(sides[6:]) == 1
    ]
    wanted = np.mean([statistic(sides) >= statistic(inside) - 1e-9 for sides in allowed])
    assert permutation_test(samples_of(values, inside, units), 0, 1) == pytest.approx((wanted, 1 / 24))


@pytest.mark.parametrize(
    ("n_pairs", "n_first", "n_second", "least"),
    [(5, 0, 0, 2 / 32), (0, 3, 3, 2 / 20), (0, 4, 3, 1 / 35), (0, 15, 15, 1 / 2000), (20, 0, 0, 1 / 2000)],
)
def test_a_strong_effect_reaches_the_least_p_value_of_its_design(n_pairs, n_first, n_second, least):
    inside = np.array([0, 1] * n_pairs + [0] * n_first + [1] * n_second)
    units = np.append(np.arange(2 * n_pairs) // 2, n_pairs + np.arange(n_first + n_second))
    values = np.random.default_rng(0).random((len(units), 30)) + 5 * inside[:, None]
    assert permutation_test(samples_of(values, inside, units), 0, 2) == pytest.approx((least, least))


@given(st.lists(st.sampled_from([(0,), (1,), (0, 1)]), min_size=4, max_size=15), st.integers(0, 99))
def test_every_part_gets_whole_units_of_both_classes(kinds, seed):
    units, y = np.transpose([(unit, code) for unit, kind in enumerate(kinds) for code in kind * (1 + unit % 3)])
    n_parts = max(min(sum(code in kind for kind in kinds) for code in (0, 1)), 1)
    parts = deal_donors(y, units, n_parts, np.random.default_rng(seed))
    assert len(set(zip(units, parts, strict=True))) == len(kinds)
    assert all(set(y[parts == part]) == set(y) for part in range(n_parts))

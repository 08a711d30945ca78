import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from sc_droplasso._data.counts import Sums, thinned
from sc_droplasso._pipeline import pseudobulk
from sc_droplasso._pipeline.pseudobulk import DesignMatrix
from sc_droplasso._pipeline.stability import deal_donors


def design_of(donors, condition, covariates=None):
    covariates = np.empty((len(donors), 0)) if covariates is None else covariates
    return DesignMatrix.of(np.array(donors), covariates, np.array(condition, float).reshape(len(donors), -1))


def negative_binomial(mean, rng, dispersion=0.1):
    return rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, mean.shape)).astype(float)


@given(st.integers(0, 1000), st.integers(0, 4))
def test_the_fit_is_that_of_statsmodels_with_a_column_for_each_block(seed, n_pairs):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        api = pytest.importorskip("statsmodels.api")
    rng = np.random.default_rng(seed)
    donors = np.append(np.arange(2 * n_pairs) // 2, 9 + np.arange(6))
    design = design_of(donors, np.arange(len(donors)) % 2, rng.normal(size=(len(donors), 1)))
    size, weight = rng.uniform(0.3, 3, (2, len(donors), 1))
    counts = negative_binomial(size * [3, 30, 3000], rng) + 0.1
    fitted = pseudobulk.Table(counts, size + 0 * counts, weight, 0.1).fit(design, 1)
    columns = np.hstack([np.eye(n_pairs + 1)[design.blocks], design.columns])
    for gene in range(3):
        family = api.families.NegativeBinomial(alpha=0.1)
        wanted = api.GLM(counts[:, gene], columns, family, np.log(size[:, 0]), var_weights=weight[:, 0]).fit()
        np.testing.assert_allclose(fitted.coef[gene], wanted.params[-2:], atol=0.01)
        assert np.sum(fitted.deviance[:, gene] ** 2) == pytest.approx(wanted.deviance, abs=0.01)
    basis = np.linalg.qr(np.sqrt(weight) * columns)[0]
    np.testing.assert_allclose(design.leverage(weight[:, 0]), np.sum(basis**2, axis=1), atol=1e-8)


@pytest.mark.parametrize("kind", ["plain", "paired", "three groups", "score", "shallow"])
def test_p_values_of_genes_hold_their_level(kind):
    rng, sample = np.random.default_rng(0), np.arange(12)
    condition = {"three groups": np.eye(3)[sample % 3, 1:], "score": rng.normal(size=12)}.get(kind, sample % 2)
    donors = sample // 2 if kind == "paired" else sample
    size = rng.uniform(0.5, 2, (12, 1)) * np.where((kind == "shallow") & (sample % 2 == 1), 0.1, 1)[:, None]
    of_donor = rng.lognormal(0, 0.5 * (kind == "paired"), (12, 6000))[donors]
    counts = negative_binomial(size * of_donor * rng.lognormal(3, 1, 6000), rng)
    pval = pseudobulk.differences(counts, size, design_of(donors, condition), 2, jointly=True).pval
    assert 0.025 < np.mean(pval <= 0.05) < 0.055
    assert np.sum(pval <= 0.001) <= 12  # 6 are expected.


def test_the_prior_of_the_variances_is_recovered():
    rng = np.random.default_rng(0)
    seen = 3 * 8 / rng.chisquare(8, 20_000) * rng.chisquare(4, 20_000) / 4
    moderated, df = pseudobulk._moderated(seen, 4, rng.random(20_000))
    assert df == pytest.approx(4 + 8, abs=0.7)
    np.testing.assert_allclose(moderated[seen < 2.5], (4 * seen[seen < 2.5] + 8 * 3) / 12, rtol=0.08)


def test_burst_sizes_are_those_of_the_simulation():
    rng = np.random.default_rng(0)
    size, sample = rng.uniform(1, 3, 4000), np.arange(4000) % 8
    counts = sparse.csr_array(rng.poisson(size[:, None] * rng.lognormal(0, 1, (8, 3))[sample]) * [1.0, 5, 40])
    sums = Sums.of(counts, size, np.stack([sample, 0 * sample]), (8, 1))
    found = pseudobulk.burst_sizes(sums.counts.toarray(), sums.size, np.full(8, 500), sums.squares.toarray()[0])
    np.testing.assert_allclose(found, [1, 5, 40], rtol=0.1)


def test_sizes_ignore_abundant_genes_that_rise():
    rng = np.random.default_rng(0)
    size, level = rng.uniform(0.1, 2, 10), np.sort(rng.lognormal(3, 1.5, 1000))
    counts = negative_binomial(np.outer(size, level), rng, 0.02)
    counts[5:, -20:] *= 10
    ratio = pseudobulk.corrected_sizes(counts, counts.sum(axis=1)) / size
    np.testing.assert_allclose(ratio / ratio.mean(), 1, atol=0.06)


def test_thinning_keeps_the_mean_of_fractional_counts():
    kept = thinned(np.tile([0.4, 7.5], (20_000, 1)), np.array(0.3), np.random.default_rng(0))
    np.testing.assert_allclose(kept.mean(axis=0), [0.12, 2.25], rtol=0.02)


def test_a_mixed_design_is_relabelled_as_it_was_randomised():
    true = [0, 1, 0, 1, 0, 1, 1, 0, 0]
    ways = design_of([0, 0, 1, 1, 2, 2, 3, 4, 5], true).relabellings(np.random.default_rng(0))[..., 0] > 0
    allowed = [
        sides
        for sides in itertools.product([0, 1], repeat=9)
        if all(sum(sides[k : k + 2]) == 1 for k in (0, 2, 4)) and sum(sides[6:]) == 1
    ]
    assert ways[0].tolist() == true
    assert sorted(map(tuple, ways.tolist())) == allowed


@pytest.mark.parametrize(
    ("n_pairs", "sizes", "least"),
    [(5, (), 2 / 32), (0, (3, 3), 2 / 20), (0, (4, 3), 1 / 35), (0, (2, 2, 2), 6 / 90), (0, (20, 20), 1 / 2000)],
)
def test_a_strong_effect_reaches_the_least_p_value_of_its_design(n_pairs, sizes, least):
    level = np.append([0, 1] * n_pairs, np.repeat(np.arange(len(sizes)), sizes)).astype(int)
    donors = np.append(np.arange(2 * n_pairs) // 2, n_pairs + np.arange(sum(sizes)))
    rng = np.random.default_rng(0)
    counts = negative_binomial(100 * rng.lognormal(0, 1, (3, 60))[level], rng, 0.01)
    design = design_of(donors, np.eye(level.max() + 1)[level, 1:])
    assert pseudobulk.permutation_test(counts, np.ones((len(level), 1)), design, rng, 2) == pytest.approx(
        (least, least)
    )


def test_the_permutation_test_holds_its_level_beside_a_batch():
    rng, condition = np.random.default_rng(0), np.arange(10) // 5
    batch = np.array([0, 0, 0, 0, 1, 0, 1, 1, 1, 1])
    design, pvals = design_of(np.arange(10), condition, batch[:, None] * 1.0), []
    for _ in range(100):
        counts = negative_binomial(30 * rng.lognormal(0, 0.5, (2, 60))[batch], rng)
        pvals.append(pseudobulk.permutation_test(counts, np.ones((10, 1)), design, rng, 1).pval)
    assert np.sum(np.array(pvals) <= 0.05) <= 10  # A valid test gives more in 1.1% of such runs.
    assert np.mean(pvals) == pytest.approx(0.5, abs=0.1)


@given(st.lists(st.sampled_from([(0,), (1,), (0, 1)]), min_size=4, max_size=15), st.integers(0, 99))
def test_every_part_gets_whole_units_of_both_classes(kinds, seed):
    units, y = np.transpose([(unit, code) for unit, kind in enumerate(kinds) for code in kind * (1 + unit % 3)])
    n_parts = max(min(sum(code in kind for kind in kinds) for code in (0, 1)), 1)
    parts = deal_donors(y, units, n_parts, np.random.default_rng(seed))
    assert len(set(zip(units, parts, strict=True))) == len(kinds)
    assert all(set(y[parts == part]) == set(y) for part in range(n_parts))

"""Reading a cohort from `obs`: its conditions, samples and covariates, and what else may explain a difference."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import fdtrc

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.labels import CONDITION_WORDS, pick_groups, read_groups, words_of
from sc_droplasso._data.sample import Target
from sc_droplasso._messages import listing, logger, warn
from sc_droplasso._pipeline.comparison import Cohort
from sc_droplasso._pipeline.pseudobulk import DesignMatrix
from sc_droplasso._pipeline.stability import above_median

_ALL_CELLS = "all cells"
_MOST_CONDITIONS = 50
_DONOR_WORDS = re.compile(r"(donor|patient|subject|individual|participant|\bind|mouse|animal)( ?(id|name|number))?$")
# A column describes the samples if this share of the cells has its sample's value.
_OF_SAMPLES = 0.9
# It follows the condition if it explains this share of the condition's variance, and chance seldom would.
_EXPLAINED = 0.2
_CHANCE = 0.1


def read_conditions(obs: pd.DataFrame, key: str, sample_key: str, conditions: Any, mask_obs: Any) -> pd.DataFrame:
    """Return each cell's `condition`, as a category or missing. A `score` is split at its samples' median for that."""
    selected = frames.mask(obs, mask_obs, "mask_obs", "obs")
    values = frames.column(obs, key, "key", "obs")
    values = values.infer_objects() if values.dtype == object else values
    samples = frames.column(obs, sample_key, "sample_key", "obs")
    if (missing := selected & values.isna().to_numpy()).any():
        warn(
            f"obs[{key!r}] is missing in {missing.sum():,} cells, which are left out. Their samples are: "
            f"{listing(frames.as_names(samples[missing])[1])}."
        )
    used = selected & ~missing
    if conditions is None and values.dtype.kind in "iuf" and values[used].nunique() > 2:
        score = np.full(len(obs), np.nan)
        score[used] = _checks.numbers(f"obs[{key!r}]", values[used].astype(object))
        pairs = np.unique(np.column_stack([frames.as_names(samples)[0], score])[used], axis=0)
        if np.unique(pairs[:, 0], return_counts=True)[1].max() > _MOST_CONDITIONS:
            raise ValueError(
                f"obs[{key!r}] differs from cell to cell. A score must describe a whole sample: average it within each "
                f"{sample_key!r}, or use `tl.fit` for a regression on cells."
            )
        logger.info(f"obs[{key!r}] is taken as a score, and its slope is tested. For groups, make it categorical.")
        is_high = score >= pairs[above_median(pairs[:, 1]), 1].min()
        sides = pd.Categorical.from_codes(np.where(used, is_high, -1), [f"low {key}", f"high {key}"])
        return pd.DataFrame({"condition": sides, "score": score}, obs.index)
    codes, present = frames.as_names(values.where(used))
    names = pick_groups(present, conditions, "conditions")
    if not 2 <= len(names) <= _MOST_CONDITIONS:
        source = f"obs[{key!r}] has" if conditions is None else "`conditions` names"
        raise ValueError(
            f"A comparison takes two conditions or more, up to {_MOST_CONDITIONS}, but {source} {len(names):,}: "
            f"{listing(names)}."
        )
    codes = np.append(pd.Index(names).get_indexer(present), -1)[codes]
    return pd.DataFrame({"condition": pd.Categorical.from_codes(codes, names)}, obs.index)


def read_cohort(
    obs: pd.DataFrame, of_cells: pd.DataFrame, key: str, sample_key: str, groupby: str | None, covariates: Sequence[str]
) -> tuple[Cohort, list[str], list[str]]:
    """Return the cohort, and the names of its donors and cell types. `of_cells` is from `read_conditions`."""
    conditions = tuple(of_cells["condition"].cat.categories)
    level = of_cells["condition"].cat.codes.to_numpy(np.int64)
    donors = read_groups(obs, sample_key, Target("binomial", conditions, level, 1.0 * (level >= 0)), "sample_key")
    types = np.zeros(len(obs), np.int64)
    names = [_ALL_CELLS]
    if groupby is not None:
        column = frames.column(obs, groupby, "groupby", "obs")
        if n_missing := np.sum((level >= 0) & column.isna().to_numpy()):
            logger.info(f"{n_missing:,} cells have no {groupby!r}, and are left out.")
        types, names = frames.as_names(column)
    used = (level >= 0) & (types >= 0)
    if len(np.unique(types[used] * len(conditions) + level[used])) == len(np.unique(types[used])):
        raise ValueError(
            f"`groupby`: no value of obs[{groupby!r}] has cells of both conditions. Is it obs[{key!r}] under another "
            "name, or the samples? Name a column of cell types that the conditions share."
        )
    assert donors is not None
    values, value = np.unique(of_cells["score"][used] if "score" in of_cells else level[used], return_inverse=True)
    keys, first, codes = np.unique(donors[used] * len(values) + value, return_index=True, return_inverse=True)
    sample = np.full(len(obs), -1)
    sample[used] = codes
    of_covariates = {name: _covariate(obs, name, sample) for name in covariates}
    score = values[keys % len(values)] if "score" in of_cells else None
    columns = np.hstack([np.empty((len(keys), 0)), *of_covariates.values()])
    cohort = Cohort(sample, types, keys // len(values), level[used][first], score, columns, conditions, len(names))
    _check_design(cohort, key, sample_key, of_covariates)
    return cohort, sorted(frames.as_names(obs[sample_key])[1]), names


def _covariate(obs: pd.DataFrame, name: str, sample: np.ndarray) -> np.ndarray:
    """Return a covariate's columns of the design. A sample has the mean of its cells."""
    values = frames.column(obs, name, "covariates", "obs")[sample >= 0].infer_objects()
    sample = sample[sample >= 0]
    if n_missing := values.isna().sum():
        raise ValueError(f"`covariates`: obs[{name!r}] is missing in {n_missing:,} cells. Fill it, or use `mask_obs`.")
    share = 1 / np.bincount(sample)[sample]
    if values.dtype.kind in "iuf":
        logger.info(f"The covariate {name!r} is taken as a number. If it names batches, make it categorical.")
        numbers = _checks.numbers(f"obs[{name!r}]", values.astype(object))
        means = np.bincount(sample, share * (numbers - numbers[0]) / (np.ptp(numbers) or 1))[:, None]
        return (means - means.mean()) / max(means.std(), 1e-6)
    codes, names = frames.as_names(values)
    if len(names) > sample.max() + 1:
        raise ValueError(f"`covariates`: obs[{name!r}] has {len(names):,} categories, more than there are samples.")
    return sparse.csr_array((share, (sample, codes))).toarray()


def _check_design(cohort: Cohort, key: str, sample_key: str, covariates: dict[str, np.ndarray]) -> None:
    """Refuse a design that cannot be estimated, and name the columns that are the cause."""
    sizes = np.bincount(cohort.level, minlength=len(cohort.conditions))
    if cohort.score is None and sizes.min() < 2:
        name = cohort.conditions[sizes.argmin()]
        cause = "is the condition under another name" if sizes.max() < 2 else f"has a single sample for {name!r}"
        raise ValueError(
            f"`sample_key`: obs[{sample_key!r}] {cause}. A test needs at least two donors, animals or cultures in each "
            f"{key!r}: name the column that tells them apart, or choose `conditions`. Cells are no replicates."
        )

    def design(names: Sequence[str]) -> DesignMatrix:
        columns = np.hstack([cohort.covariates[:, :0], *(covariates[name] for name in names)])
        return cohort._replace(covariates=columns).design(np.arange(len(cohort.donors)))

    needed = list(covariates)
    if design(needed).is_confounded:
        for name in covariates:
            others = [other for other in needed if other != name]
            needed = others if design(others).is_confounded else needed
        raise ValueError(
            f"The design cannot be estimated: {key!r} coincides with {listing(needed or [sample_key])}, so no test can "
            "tell their effects apart. Leave that out of `covariates`, or compare fewer `conditions`. If it is a "
            "batch, the study cannot separate it from the condition."
        )
    if design(needed).df < 1:
        raise ValueError(
            f"The design cannot be estimated: {len(cohort.donors):,} samples are too few for "
            f"{listing([key, *covariates])}. None would be left to show how samples vary."
        )


def warn_of_design(obs: pd.DataFrame, cohort: Cohort, key: str, sample_key: str, covariates: Sequence[str]) -> None:
    """Name the columns that show the samples not to be independent, or that could explain a difference."""
    design = cohort.design(np.arange(len(cohort.donors)))
    n_samples = len(cohort.donors)
    condition = design.residuals(design.condition)
    shared = []
    nested: list[str] = []
    following = []
    for name, values in _of_samples(obs.drop(columns=[key, sample_key, *covariates]), cohort.sample):
        codes = pd.factorize(values, use_na_sentinel=False)[0]
        n_values = codes.max() + 1
        n_pairs = len(np.unique(codes * n_samples + cohort.donors))
        is_number = values.dtype.kind in "iuf" and n_values > 2 and values.notna().all()
        is_within = np.abs(DesignMatrix(codes, condition[:, :0], condition).residuals(design.condition)).max() < 1e-9
        if n_values in (1, n_pairs) and not is_number:  # It is constant, or no two donors share a value.
            continue
        if _DONOR_WORDS.search(words_of(name)) and n_values < n_pairs:
            shared.append(name)
        elif is_within and n_values <= 0.75 * n_samples:
            is_same = set(values.map(frames.spell)) == set(cohort.conditions) or words_of(key) in words_of(name)
            nested += [] if is_same or CONDITION_WORDS.search(words_of(name)) else [name]
        elif not covariates and (is_number or n_values <= n_samples / 2):
            columns = values.rank().to_numpy(float)[:, None] / n_samples if is_number else np.eye(n_values)[codes]
            adjusted = DesignMatrix.of(cohort.donors, columns, design.condition)
            left = np.sum(adjusted.residuals(design.condition) ** 2) / np.sum(condition**2)
            ratio = (1 / max(left, 1e-12) - 1) * (adjusted.df + 1) / max(design.df - adjusted.df, 1)
            if left < 1 - _EXPLAINED and fdtrc(design.df - adjusted.df, adjusted.df + 1, ratio) < _CHANCE:
                following.append(name)
    if shared:
        warn(
            f"Several values of obs[{sample_key!r}] share one of {listing(shared)}. The samples of one donor are not "
            f"independent, and give false findings. Pass `sample_key={shared[0]!r}`."
        )
    if nested:
        warn(
            f"Each value of these columns has only one {key!r}: {listing(nested)}. If one is a batch, no test can tell "
            "its effect from the condition's. If it names donors, or several batches for each condition, pass it as "
            "`sample_key`."
        )
    if following:
        warn(
            f"These columns mostly follow obs[{key!r}], so what is found may be their effect: {listing(following)}. "
            "Unless they are consequences of the condition, pass them as `covariates`."
        )


def _of_samples(obs: pd.DataFrame, sample: np.ndarray) -> Iterator[tuple[str, pd.Series]]:
    """Yield each column that describes whole samples, with its value in each."""
    cells = np.flatnonzero(sample >= 0)
    first = np.unique(sample[cells], return_index=True)[1]
    for name, values in obs.items():
        try:
            codes = pd.factorize(values)[0][cells]
        except TypeError:  # Such a column names no samples.
            continue
        if np.mean(codes == codes[first][sample[cells]]) >= _OF_SAMPLES:
            yield str(name), values.iloc[cells[first]]

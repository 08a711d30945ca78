"""The samples of a study: which columns of `obs` name them, and what they allow to be compared."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from sc_droplasso._anndata import frames
from sc_droplasso._data.target import Target
from sc_droplasso._messages import listing, warn

_SAMPLE_WORDS = re.compile(
    r"donor|patient|subject|individual|participant|sample|specimen|replicate|librar|orig ident|batch"
    r"|\b(ind|mouse|animal|embryo|plate|gsm)s?\b"
)
_CONDITION_WORDS = re.compile(
    r"condition|disease|diagnos|status|treat|stim|respon|genotype|phenotype|infect|\b(sex|age)\b"
)
# Only its name tells a column of batches from a coarser annotation, in which a class may also stand alone.
_BATCH_WORDS = re.compile(
    r"batch|stud(y|ies)|data ?set|cohort|project|experiment|publication|donor|patient|subject|individual|sample"
    r"|specimen|replicate|librar|treat|condition|stim|platform|chemistry|protocol|assay|technolog|orig ident|source"
    r"|\b(lab|site|cent(er|re)|run|lane|plate|chip|pool|channel|tech|method|kit|origin|mouse|animal|gs[em])s?\b"
)
_ANNOTATION_WORDS = re.compile(r"cell ?type|cluster|annot|label|leiden|louvain|lineage")
_FEWEST_CELLS_PER_SAMPLE = 3


class Column(NamedTuple):
    """A column of `obs`, in the cells that are used."""

    name: str
    codes: np.ndarray
    values: list[str]


def batch_columns(obs: pd.DataFrame, key: str, used: np.ndarray) -> Iterator[Column]:
    """Yield the columns, other than `key`, that are named like batches."""
    return _columns(obs, key, used, _BATCH_WORDS)


def warn_of_samples(obs: pd.DataFrame, key: str, target: Target) -> None:
    """Name a column of samples that each have one label. Folds of cells then reward a model that knows the sample."""
    used = target.sample_weight > 0
    labels = np.unique(target.values[used], return_inverse=True)[1]
    # Beside a label that is named like a condition, the samples may have any name.
    pattern = re.compile("") if _CONDITION_WORDS.search(_words(key)) else _SAMPLE_WORDS
    columns = sorted(_columns(obs, key, used, pattern), key=lambda each: not _SAMPLE_WORDS.search(_words(each.name)))
    for name, codes, values in columns:
        # With one sample to a class there is none to hold out, and `warn_of_confounding` says so.
        if len(target.classes) < len(values) <= len(codes) / _FEWEST_CELLS_PER_SAMPLE and _settles(codes, labels):
            warn(
                f"obs[{key!r}] is the same in all cells of each {name!r}, so a model can tell it by recognising the "
                f"sample, and the cross-validated accuracy is too high. Pass `cv_groups={name!r}` to hold out whole "
                "samples. `tl.compare` tests whether a condition shows at all."
            )
            return


def check_samples(obs: pd.DataFrame, key: str, sample_key: str, target: Target, samples: np.ndarray) -> None:
    """Refuse samples that cannot test the condition, and name what else may mislead."""
    used = target.sample_weight > 0
    for code, name in enumerate(target.classes):
        if len(np.unique(samples[used & (target.y == code)])) < 2:
            cause = (
                "is the condition under another name"
                if _is_alias(samples[used], target.y[used])
                else f"has a single sample for {name!r}"
            )
            raise ValueError(
                f"`sample_key`: obs[{sample_key!r}] {cause}. A test needs at least two donors, animals or cultures in "
                f"each {key!r}: name the column that tells them apart. Cells are no replicates."
            )
    if len(np.unique(samples[used])) > used.sum() / 2:
        warn(f"Most values of obs[{sample_key!r}] have a single cell. `sample_key` should name donors, not cells.")
    for name, codes, values in batch_columns(obs, key, used):
        if _is_alias(codes, target.y[used]) and set(values) != set(target.classes):
            warn(
                f"obs[{name!r}] is obs[{key!r}] under another name. If it is a batch, no test can tell its effect from "
                "the condition's."
            )


def warn_of_missing_conditions(conditions: pd.Series, samples: pd.Series, selected: np.ndarray) -> None:
    """Name the samples with cells that have no condition."""
    missing = selected & conditions.isna().to_numpy()
    if missing.any():
        warn(
            f"obs[{conditions.name!r}] is missing in {missing.sum():,} cells, which are left out. Their samples are: "
            f"{listing(frames.as_names(samples[missing])[1])}."
        )


def _columns(obs: pd.DataFrame, key: str, used: np.ndarray, pattern: re.Pattern[str]) -> Iterator[Column]:
    for name, values in obs.items():
        words = _words(name)
        is_named_so = pattern.search(words) and not _ANNOTATION_WORDS.search(words)
        if name == key or not is_named_so or (values.dtype.kind == "f" and (values.dropna() % 1).any()):
            continue
        try:
            codes, names = frames.as_names(values[used])
        except (TypeError, ValueError):  # Such a column names no samples.
            continue
        yield Column(str(name), codes, names)


def _words(name: object) -> str:
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold()


def _settles(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether each known code of the first goes with one code of the second."""
    known = first >= 0
    return len(np.unique(first[known] * (second.max() + 2.0) + second[known])) == len(np.unique(first[known]))


def _is_alias(first: np.ndarray, second: np.ndarray) -> bool:
    return _settles(first, second) and _settles(second, first)

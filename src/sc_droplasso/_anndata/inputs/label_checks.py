"""Signs that the labels of a reference cannot be trusted. Each is a warning that names the cause and the mend."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri, stdtrit

from sc_droplasso._anndata.inputs.study_design import batch_columns
from sc_droplasso._data.target import Target
from sc_droplasso._messages import listing, warn

_LOOKS_MISSING = re.compile(
    r"|nan|none|na|n/?a|#n/a|<na>|null|missing|nd|tbd|[-?._]+|unknown|no[ _-]?label"
    r"|not[ _-]?(available|assigned|determined)"
    r"|un(assigned|labell?ed|classified|annotated|identified|determined|defined)"
)
# A batch links to a class if this share of either one's cells is in the other. Fewer are strays.
_LEAST_LINK = 0.05


def warn_of_spellings(names: Sequence[str]) -> None:
    """Name the labels that look like missing values, or like one type spelt in two ways."""
    if suspicious := [name for name in names if _LOOKS_MISSING.fullmatch(name.strip().casefold())]:
        warn(
            f"These labels look like missing values, but are fitted as classes: {listing(suspicious)}. "
            "Set them to NaN to leave them out."
        )
    alike = defaultdict(list)
    for name in names:
        alike[_stem(name)].append(name)
    if twins := [name for group in alike.values() if len(group) > 1 for name in group]:
        warn(
            "These labels differ only by case or spaces, punctuation or a plural, and are fitted as separate classes: "
            f"{listing(twins)}. If they are one type, give them one name."
        )


def warn_of_near_names(classes: Sequence[Sequence[str]]) -> None:
    """Name the classes of several references that nearly agree. Within one, that has been said already."""
    alike = defaultdict(set)
    for name in (name for names in classes for name in names):
        alike[_stem(name)].add(name)
    apart = [group for group in alike.values() if not any(group <= set(names) for names in classes)]
    if apart:
        warn(
            "These classes of different references have nearly the same name, and count as different: "
            f"{listing((name for group in apart for name in sorted(group)), 20)}. Name one type in one way."
        )


def _stem(name: str) -> str:
    """Signs stay, as in CD4+ and CD4-, and so does the gap between two numbers."""
    letters = "".join(each for each in unicodedata.normalize("NFKD", name) if not unicodedata.combining(each))
    words = re.sub(r"(?<=\w)-(?=\w)|[_.,:;()]", " ", letters)
    words = re.sub(r"(?<=[^\W\d]{2})(ies|s)\b|(?<=[^\W\d]{4})(IES|S)\b", _singular, words).casefold()
    return re.sub(r"(?<=.)cell$", "", re.sub(r"\s+", "", re.sub(r"(?<=\d)\s+(?=\d)", "|", words)))


def _singular(ending: re.Match[str]) -> str:
    return "y" if len(ending[0]) > 1 else ""


def warn_of_confounding(obs: pd.DataFrame, key: str, target: Target) -> None:
    """Name the classes that have a batch to themselves: nothing then tells their genes from the batch's."""
    if target.family != "binomial":
        return
    used = target.sample_weight > 0
    for column, batches, names in batch_columns(obs, key, used):
        if confined := _confined_classes(target.y[used], batches, target.classes, names):
            warn(
                f"These classes are confounded with obs[{column!r}]: {listing(confined)}. Each comes from one batch "
                "that the other classes are not in, so its signature may describe the batch, and the cross-validated "
                "accuracy cannot show that. Add cells of it from another batch, or of other classes from that one."
            )
            return


def _confined_classes(y: np.ndarray, batches: np.ndarray, classes: Sequence[str], names: list[str]) -> list[str]:
    """Split the graph of classes and batches into its components, and find those with a single batch."""
    known = batches >= 0
    counts = sparse.coo_array((np.ones(known.sum()), (y[known], batches[known])), (len(classes), len(names)))
    counts.sum_duplicates()
    smaller = np.minimum(counts.sum(axis=1)[counts.row], counts.sum(axis=0)[counts.col])
    linked = counts.data >= _LEAST_LINK * smaller
    edges = counts.data[linked], (counts.row[linked], len(classes) + counts.col[linked])
    _, part = connected_components(sparse.csr_array(edges, (len(classes) + len(names),) * 2), directed=False)
    of_class, of_batch = np.split(part, [len(classes)])
    n_batches = np.bincount(of_batch, minlength=part.max() + 1)[of_class]
    if len(np.unique(of_class[n_batches > 0])) < 2 or set(names) == set(classes):  # The latter is the label itself.
        return []
    # The part with most classes is the rest, unless there is none.
    sizes = np.bincount(of_class)[of_class]
    is_rest = (sizes == sizes.max()) & (np.sum(sizes == sizes.max()) == sizes.max()) & (n_batches == 1).all()
    return [classes[code] for code in np.flatnonzero((n_batches == 1) & ~is_rest).tolist()]


def warn_of_copies(originals: np.ndarray, cells: pd.Index) -> None:
    """Name the first cell that occurs twice."""
    if len(copies := np.flatnonzero(originals != np.arange(len(originals)))):
        warn(
            f"{len(copies):,} cells are copies of others, such as {str(cells[copies[0]])!r} of "
            f"{str(cells[originals[copies[0]]])!r}. Copies share a fold, so that they do not inflate the accuracy, "
            "but each counts in the fit. Remove the duplicates; classes need no resampling to be balanced."
        )


def is_at_chance(cv: Mapping[str, Any], y: np.ndarray, y_pred: np.ndarray, groups: np.ndarray | None) -> bool:
    """Tell whether out-of-fold labels agree with the true ones no more than random ones would, at the 5% level.

    The arrays are those of the training cells. Cells of one group err together, which widens the margin.
    """
    if "confusion" not in cv:
        return bool(cv["r2"] <= 0)
    confusion = cv["confusion"]
    n_true = confusion.sum(axis=1)
    called = confusion.sum(axis=0) / confusion.sum()
    # The recalls then have the means `called`, which add up to 1.
    margin = ndtri(0.95) * np.sqrt(np.sum(called * (1 - called) / n_true))
    recall = confusion.diagonal() / n_true
    if groups is not None:
        deviation = np.bincount(np.unique(groups, return_inverse=True)[1], ((y_pred == y) - recall[y]) / n_true[y])
        df = len(deviation) - 1
        margin = max(margin, stdtrit(df, 0.95) * np.sqrt(np.sum(deviation**2) * len(deviation) / df))
    return bool(recall.sum() - 1 <= margin)

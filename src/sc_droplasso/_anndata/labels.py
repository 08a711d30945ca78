"""Reading labels and samples from `obs`, with a warning for each sign that they cannot be trusted."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri, stdtrit

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.frames import loaded
from sc_droplasso._data.sample import Target
from sc_droplasso._kernels.csr import LARGEST
from sc_droplasso._messages import listing, logger, warn

MAX_CLASSES = 2000
# A column of whole numbers holds ids or time points if it has at most this many values, and else a quantity.
_FEW_WHOLE_NUMBERS = 50
_LOOKS_MISSING = re.compile(
    r"|nan|none|na|n/?a|#n/a|<na>|null|missing|nd|tbd|[-?._]+|unknown|no[ _-]?label"
    r"|not[ _-]?(available|assigned|determined)"
    r"|un(assigned|labell?ed|classified|annotated|identified|determined|defined)"
)
# A batch links to a class if this share of either one's cells is in the other. Fewer are strays.
_LEAST_LINK = 0.05
_SAMPLE_WORDS = re.compile(
    r"donor|patient|subject|individual|participant|sample|specimen|replicate|librar|orig ident|batch"
    r"|\b(ind|mouse|animal|embryo|plate|gsm)s?\b"
)
CONDITION_WORDS = re.compile(
    r"condition|disease|diagnos|status|treat|stim|respon|genotype|phenotype|infect|\b(sex|age)\b"
)
# Batches are recognised by the column's name, because a coarser annotation can follow the classes just as closely.
_BATCH_WORDS = re.compile(
    r"batch|stud(y|ies)|data ?set|cohort|project|experiment|publication|donor|patient|subject|individual|sample"
    r"|specimen|replicate|librar|treat|condition|stim|platform|chemistry|protocol|assay|technolog|orig ident|source"
    r"|\b(lab|site|cent(er|re)|run|lane|plate|chip|pool|channel|tech|method|kit|origin|mouse|animal|gs[em])s?\b"
)
_ANNOTATION_WORDS = re.compile(r"cell ?type|cluster|annot|label|leiden|louvain|lineage")
_FEWEST_CELLS_PER_SAMPLE = 3


class Labels(NamedTuple):
    """The target, and how the user lists and colours its classes."""

    target: Target
    order: tuple[str, ...]
    colors: tuple[str, ...]


def read_labels(adata: AnnData, obs: pd.DataFrame, key: str, family: str, mask_obs: Any, groups: Any) -> Labels:
    """Return what to fit. Cells that are masked, outside `groups` or unlabelled get no weight."""
    values = frames.column(obs, key, "key", "obs")
    values = values.infer_objects() if values.dtype == object else values
    selected = frames.mask(obs, mask_obs, "mask_obs", "obs")
    used = selected & values.notna().to_numpy()
    if not used.any():
        raise ValueError(f"obs[{key!r}] is missing in every cell that is selected.")
    if n_missing := int(selected.sum() - used.sum()):
        logger.info(f"{n_missing:,} cells have no {key!r}. They are left out of the fit, and still scored.")

    if _checks.choice("family", family, ("auto", "binomial", "gaussian")) == "auto":
        family = _guess_family(values[used])
    if family == "binomial":
        labels = _classes(values, used, groups, loaded(adata.uns.get(f"{key}_colors")))
        if mask_obs is not None:
            _name_masked_classes(values, selected, groups, labels.order)
        return labels
    if groups is not None:
        raise ValueError("`groups` picks classes, and regression has none. Use `mask_obs`.")
    numbers = np.zeros(len(values))
    numbers[used] = _checks.numbers(f"obs[{key!r}]", values[used].astype(object), largest=LARGEST)
    if np.ptp(numbers[used]) == 0:
        raise ValueError(f"obs[{key!r}] is {numbers[used][0]:g} in every cell, so there is nothing to predict.")
    return Labels(Target("gaussian", (key,), numbers, used.astype(np.float64)), (key,), ())


def read_groups(obs: pd.DataFrame, name: str | None, target: Target, option: str = "cv_groups") -> np.ndarray | None:
    """Return a number for each cell's group, in an order that does not depend on the categories'."""
    if name is None:
        return None
    codes, names = frames.names_of(obs, name, option)
    if n_missing := np.sum((codes < 0) & (target.sample_weight > 0)):
        raise ValueError(f"`{option}`: obs[{name!r}] is missing in {n_missing:,} cells. Fill it, or use `mask_obs`.")
    return np.argsort(np.argsort(names))[codes]


def pick_groups(names: Iterable[str], groups: Any, option: str = "groups") -> list[str]:
    """Return the classes that `groups` asks for, in its order."""
    names = list(names)
    if groups is None:
        return names
    wanted = list(dict.fromkeys(map(frames.spell, frames.listed(groups))))
    unknown = [name for name in wanted if name not in names]
    if unknown or not wanted:
        problem = f"names {listing(unknown)}" if wanted else "is empty"
        raise KeyError(f"`{option}` {problem}, but the classes are: {listing(names, 30)}.")
    return wanted


def _guess_family(values: pd.Series) -> str:
    if values.dtype.kind not in "iuf":
        return "binomial"
    distinct = np.unique(values.to_numpy(np.float64))
    if np.any(distinct != np.rint(distinct)) or not np.isfinite(distinct).all():
        return "gaussian"
    about = f"obs[{values.name!r}] holds {len(distinct):,} distinct whole numbers, which are taken as"
    if len(distinct) > min(_FEW_WHOLE_NUMBERS, max(len(values) / 2, 2)):
        warn(f'{about} a quantity. Pass `family="binomial"` for classes, or `family="gaussian"` to confirm.')
        return "gaussian"
    if len(distinct) > 1:
        warn(f'{about} classes. Pass `family="gaussian"` for regression, or `family="binomial"` to confirm.')
    return "binomial"


def _classes(values: pd.Series, used: np.ndarray, groups: Any, colors: Any) -> Labels:
    codes, names = frames.as_names(values)
    wanted = set(pick_groups(names, groups))
    used = used & np.array([name in wanted for name in names])[codes]
    order = [names[code] for code in np.unique(codes[used])]
    column = f"obs[{values.name!r}]"
    if len(order) < 2:
        raise ValueError(f"A fit needs at least two classes, but the chosen cells of {column} have: {listing(order)}.")
    if len(order) > min(MAX_CLASSES, max(used.sum() / 2, 20)):
        raise ValueError(
            f"{column} has {len(order):,} classes in {used.sum():,} cells. The limit is {MAX_CLASSES:,} classes, and "
            'one for every two cells. Is it an identifier, or a quantity (`family="gaussian"`)?'
        )
    warn_of_spellings(order)
    classes = sorted(order)
    places = {name: place for place, name in enumerate(classes)}
    sorted_codes = np.array([places.get(name, 0) for name in names])[codes]
    target = Target("binomial", tuple(classes), sorted_codes, used.astype(np.float64))
    if colors is None or not isinstance(values.dtype, pd.CategoricalDtype) or len(colors) < len(values.cat.categories):
        return Labels(target, tuple(order), ())
    # Scanpy lists a colour for every category, used or not.
    of_class = dict(zip(map(frames.spell, values.cat.categories), colors, strict=False))
    if all(isinstance(color, str | bytes) for color in of_class.values()):
        return Labels(target, tuple(order), tuple(frames.spell(of_class[name]) for name in order))
    from matplotlib.colors import to_hex

    return Labels(target, tuple(order), tuple(to_hex(of_class[name]) for name in order))


def _name_masked_classes(values: pd.Series, selected: np.ndarray, groups: Any, kept: Sequence[str]) -> None:
    """Name the classes that `mask_obs` removes. A mask that only picks whole classes means to, and draws no warning."""
    codes, names = frames.as_names(values)
    masked = [names[code] for code in np.unique(codes[~selected & (codes >= 0)])]
    wanted = pick_groups(names, groups)
    if lost := [name for name in masked if name in wanted and name not in kept]:
        say = logger.info if set(masked).isdisjoint(kept) else warn
        say(f"`mask_obs` leaves no cell of these classes, so the model cannot give their labels: {listing(lost, 20)}.")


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
    """Warn of classes in different references whose names nearly agree."""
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
    """Return a label without case, punctuation and plural. Signs stay, as in CD4+, and so do gaps between numbers."""
    letters = "".join(each for each in unicodedata.normalize("NFKD", name) if not unicodedata.combining(each))
    words = re.sub(r"(?<=\w)-(?=\w)|[_.,:;()]", " ", letters)
    plural = r"(?<=[^\W\d]{2})(ies|s)\b|(?<=[^\W\d]{4})(IES|S)\b"
    words = re.sub(plural, lambda ending: "y" if len(ending[0]) > 1 else "", words).casefold()
    return re.sub(r"(?<=.)cell$", "", re.sub(r"\s+", "", re.sub(r"(?<=\d)\s+(?=\d)", "|", words)))


def warn_of_confounding(obs: pd.DataFrame, key: str, target: Target) -> None:
    """Warn of classes that have a batch to themselves, because their genes cannot be told from the batch's."""
    if target.family != "binomial":
        return
    used = target.sample_weight > 0
    for column, batches, names in _columns(obs, key, used, _BATCH_WORDS):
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
    # The part with most classes, if there is one, counts as the rest.
    sizes = np.bincount(of_class)[of_class]
    is_rest = (sizes == sizes.max()) & (np.sum(sizes == sizes.max()) == sizes.max()) & (n_batches == 1).all()
    return [classes[code] for code in np.flatnonzero((n_batches == 1) & ~is_rest).tolist()]


def warn_of_copies(originals: np.ndarray, cells: pd.Index) -> None:
    """Warn of cells that occur twice, and name the first."""
    if len(copies := np.flatnonzero(originals != np.arange(len(originals)))):
        warn(
            f"{len(copies):,} cells are copies of others, such as {str(cells[copies[0]])!r} of "
            f"{str(cells[originals[copies[0]]])!r}. Copies share a fold, so that they do not inflate the accuracy, "
            "but each counts in the fit. Remove the duplicates; classes need no resampling to be balanced."
        )


def is_at_chance(cv: Mapping[str, Any], labels: Labels, y_pred: np.ndarray, groups: np.ndarray | None) -> bool:
    """Tell whether out-of-fold labels agree with the true ones no more than random ones would, at the 5% level.

    Cells of one group err together, which widens the margin.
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
        used = labels.target.sample_weight > 0
        y = np.array([labels.order.index(name) for name in labels.target.classes])[labels.target.y[used]]
        excess = ((y_pred[used] == y) - recall[y]) / n_true[y]
        deviation = np.bincount(np.unique(groups[used], return_inverse=True)[1], excess)
        df = len(deviation) - 1
        margin = max(margin, stdtrit(df, 0.95) * np.sqrt(np.sum(deviation**2) * len(deviation) / df))
    return bool(recall.sum() - 1 <= margin)


def warn_of_samples(obs: pd.DataFrame, key: str, target: Target) -> None:
    """Warn if each sample has one label. Folds of cells would then reward a model that recognises the sample."""
    used = target.sample_weight > 0
    labels = np.unique(target.values[used], return_inverse=True)[1]
    # Beside a label that is named like a condition, the samples may have any name.
    pattern = re.compile("") if CONDITION_WORDS.search(words_of(key)) else _SAMPLE_WORDS
    columns = sorted(_columns(obs, key, used, pattern), key=lambda each: not _SAMPLE_WORDS.search(words_of(each[0])))
    for name, codes, values in columns:
        # With one sample to a class there is none to hold out, and `warn_of_confounding` says so.
        if len(target.classes) < len(values) <= len(codes) / _FEWEST_CELLS_PER_SAMPLE and _settles(codes, labels):
            warn(
                f"obs[{key!r}] is the same in all cells of each {name!r}, so a model can tell it by recognising the "
                f"sample, and the cross-validated accuracy is too high. Pass `cv_groups={name!r}` to hold out whole "
                "samples. `tl.compare` tests whether a condition shows at all."
            )
            return


def _columns(
    obs: pd.DataFrame, key: str, used: np.ndarray, pattern: re.Pattern[str]
) -> Iterator[tuple[str, np.ndarray, list[str]]]:
    """Yield the name, codes and values of each other column whose name fits the pattern, in the used cells."""
    for name, values in obs.items():
        words = words_of(name)
        is_named_so = pattern.search(words) and not _ANNOTATION_WORDS.search(words)
        if name == key or not is_named_so or (values.dtype.kind == "f" and (values.dropna() % 1).any()):
            continue
        try:
            codes, names = frames.as_names(values[used])
        except (TypeError, ValueError):  # Such a column names no samples.
            continue
        yield str(name), codes, names


def words_of(name: object) -> str:
    return re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold()


def _settles(first: np.ndarray, second: np.ndarray) -> bool:
    """Tell whether each known code of the first goes with one code of the second."""
    known = first >= 0
    return len(np.unique(first[known] * (second.max() + 2.0) + second[known])) == len(np.unique(first[known]))

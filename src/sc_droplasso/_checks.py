"""Checks of single options, shared by every entry point."""

import math
import re
from collections.abc import Collection, Hashable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from sc_droplasso._messages import listing, logger

MAX_ALPHAS = 1000


def number(name: str, value: Any, low: float, high: float = math.inf, *, above: bool = False) -> float:
    """Return a finite number from `low` (or above it) to `high`."""
    if not isinstance(value, Real) or isinstance(value, bool):
        raise TypeError(f"`{name}` must be a number, not {value!r}.")
    value = float(value)
    if not (math.isfinite(value) and low <= value <= high) or (above and value == low):
        upper = f" and at most {high:g}" if high < math.inf else ""
        raise ValueError(f"`{name}` must be {'above' if above else 'at least'} {low:g}{upper}, not {value:g}.")
    return value


def whole(name: str, value: Any, low: int, high: float = math.inf) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"`{name}` must be a whole number, not {value!r}.")
    number(name, value, low, high)
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> Any:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"`{name}` must be one of {listing(allowed)}, not {value!r}.")
    return value


def plain_name(name: str) -> str:
    """Return a column's name without case and punctuation, which R and people change."""
    return re.sub(r"[\s._-]", "", name.casefold())


def closest_name(name: str, names: Collection[Any]) -> str:
    """Return the only one of `names` that has the same plain name, or else `name`."""
    alike = {other for other in names if isinstance(other, str) and plain_name(other) == plain_name(name)}
    if name in alike or len(alike) != 1:
        return name
    logger.info(f"Taking the column {next(iter(alike))!r} for {name!r}.")
    return alike.pop()


def numbers(name: str, values: Any, largest: float = math.inf) -> np.ndarray:
    """Return finite numbers as a float array."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{name}` must hold numbers: {error}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"`{name}` holds NaN or infinite values.")
    if np.any(np.abs(array) > largest):
        raise ValueError(f"`{name}` holds a value beyond {largest:g}, which counts as infinite. Scale it down.")
    return array


def per_gene(name: str, values: Any, n_genes: int) -> np.ndarray:
    """Return a finite number for each gene, given those or one for all."""
    array = numbers(name, values)
    if array.shape not in ((), (n_genes,)):
        raise ValueError(f"`{name}` must have one value per gene ({n_genes:,}), but its shape is {array.shape}.")
    return np.broadcast_to(array, n_genes).copy()


def keep_prob(values: Any, n_genes: int) -> np.ndarray:
    array = per_gene("keep_prob", values, n_genes)
    if not np.all((array > 0) & (array <= 1)):
        raise ValueError("`keep_prob` is the probability of keeping a value: it must be above 0 and at most 1.")
    return array


def penalty_factor(values: Any, n_genes: int) -> np.ndarray:
    array = per_gene("penalty_factor", 1.0 if values is None else values, n_genes)
    if np.any(array < 0):
        raise ValueError("`penalty_factor` must not be negative.")
    return array


def dropout_groups(labels: Any, keep_probs: Sequence[np.ndarray]) -> np.ndarray | None:
    """Return each gene's group, or -1 if it is on its own. None means that all are."""
    if labels is None:
        return None
    values = np.asarray(labels, dtype=object)
    n_genes = len(keep_probs[0])
    if values.shape != (n_genes,):
        raise ValueError(f"`dropout_groups` must have one label per gene ({n_genes:,}); its shape is {values.shape}.")
    members: dict[Any, list[int]] = {}
    for gene, label in enumerate(values):
        if not isinstance(label, Hashable):
            raise TypeError(f"`dropout_groups` must give a gene one label or none, not {label!r}.")
        # NaN is unequal to itself, and pandas' NA is neither equal nor unequal.
        if label is not None and isinstance(same := label == label, bool | np.bool_) and same and label != "":
            members.setdefault(label, []).append(gene)
    if members and all(isinstance(label, bool | np.bool_) for label in members):  # A mask marks one group.
        members.pop(False, None)
    groups = np.full(n_genes, -1)
    for number, (label, genes) in enumerate(item for item in members.items() if len(item[1]) > 1):
        if any(np.ptp(keep[genes]) for keep in keep_probs):
            raise ValueError(f"The genes of group {label!r} are dropped together, so they need one `keep_prob`.")
        groups[genes] = number
    return groups if groups.max() >= 0 else None


def alphas(values: Any) -> int | np.ndarray:
    """Return a count of alphas, or distinct alphas from the largest down."""
    if isinstance(values, Integral):
        return whole("alphas", values, 2, MAX_ALPHAS)
    if not hasattr(values, "__len__") or not 1 <= len(values) <= MAX_ALPHAS:
        raise ValueError(f"`alphas` must be a count, or a list of 1 to {MAX_ALPHAS:,} values.")
    array = numbers("alphas", values)
    if array.ndim != 1 or np.any(array < 0):
        raise ValueError("`alphas` must be a flat list of numbers that are not negative.")
    return np.unique(array)[::-1]


def seed(rng: Any) -> int:
    """Draw a seed from anything that `numpy.random.default_rng` takes."""
    try:
        return int(np.random.default_rng(rng).integers(2**31))
    except (TypeError, ValueError):
        raise TypeError(f"`rng` must be a seed of 0 or more, a numpy Generator or None, not {rng!r}.") from None


def n_jobs(value: Any) -> int:
    """Return a number of threads. None and -1 mean all usable cores, -2 all but one, and so on."""
    from joblib import cpu_count

    value = whole("n_jobs", -1 if value is None else value, -1024, 1024)
    if value == 0:
        raise ValueError("`n_jobs` must not be 0. Use None for all cores.")
    return value if value > 0 else max(1, cpu_count() + 1 + value)

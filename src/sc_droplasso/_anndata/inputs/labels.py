"""From a column of `obs` to what is predicted."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.frames import loaded
from sc_droplasso._anndata.inputs.label_checks import warn_of_spellings
from sc_droplasso._data.target import Target
from sc_droplasso._kernels.rows import LARGEST
from sc_droplasso._messages import listing, logger, warn

MAX_CLASSES = 2000
# A column of whole numbers with up to this many values holds ids or time points; with more, a quantity.
_FEW_WHOLE_NUMBERS = 50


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
        return _classes(values, used, groups, loaded(adata.uns.get(f"{key}_colors")))
    if groups is not None:
        raise ValueError("`groups` picks classes, and regression has none. Use `mask_obs`.")
    return Labels(_response(values, used), (key,), ())


def read_groups(obs: pd.DataFrame, name: str | None, target: Target, option: str = "cv_groups") -> np.ndarray | None:
    """Return a number for each cell's group, in an order that does not depend on the categories'."""
    if name is None:
        return None
    codes, names = frames.as_names(frames.column(obs, name, option, "obs"))
    if n_missing := np.sum((codes < 0) & (target.sample_weight > 0)):
        raise ValueError(f"`{option}`: obs[{name!r}] is missing in {n_missing:,} cells. Fill it, or use `mask_obs`.")
    return np.argsort(np.argsort(names))[codes]


def pick_groups(names: Iterable[str], groups: Any, option: str = "groups") -> list[str]:
    """Return the classes that `groups` asks for, in its order."""
    names = list(names)
    if groups is None:
        return names
    asked = [groups] if isinstance(groups, str) or not isinstance(groups, Iterable) else list(groups)
    wanted = list(dict.fromkeys(map(frames.spell, asked)))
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


def _response(values: pd.Series, used: np.ndarray) -> Target:
    numbers = np.zeros(len(values))
    numbers[used] = _checks.numbers(f"obs[{values.name!r}]", values[used].astype(object), largest=LARGEST)
    if np.ptp(numbers[used]) == 0:
        raise ValueError(f"obs[{values.name!r}] is {numbers[used][0]:g} in every cell, so there is nothing to predict.")
    return Target("gaussian", (values.name,), numbers, used.astype(np.float64))


def _classes(values: pd.Series, used: np.ndarray, groups: Any, colors: Any) -> Labels:
    codes, names = frames.as_names(values)
    wanted = set(pick_groups(names, groups))
    used = used & np.array([name in wanted for name in names])[codes]
    order = [names[code] for code in np.unique(codes[used])]
    _check_classes(values.name, order, int(used.sum()))
    classes = sorted(order)
    places = {name: place for place, name in enumerate(classes)}
    sorted_codes = np.array([places.get(name, 0) for name in names])[codes]
    target = Target("binomial", tuple(classes), sorted_codes, used.astype(np.float64))
    return Labels(target, tuple(order), _colors(values, order, colors))


def _check_classes(key: str, names: list[str], n_cells: int) -> None:
    if len(names) < 2:
        raise ValueError(
            f"A fit needs at least two classes, but the selected cells of obs[{key!r}] have: {listing(names)}."
        )
    if len(names) > MAX_CLASSES or len(names) > max(n_cells / 2, 20):
        raise ValueError(
            f"obs[{key!r}] has {len(names):,} classes in {n_cells:,} cells. The limit is {MAX_CLASSES:,} classes, and "
            'one for every two cells. Is it an identifier, or a quantity (`family="gaussian"`)?'
        )
    warn_of_spellings(names)


def _colors(values: pd.Series, order: list[str], colors: Any) -> tuple[str, ...]:
    """Scanpy lists a colour for every category, used or not."""
    if colors is None or not isinstance(values.dtype, pd.CategoricalDtype) or len(colors) < len(values.cat.categories):
        return ()
    of_class = dict(zip(map(frames.spell, values.cat.categories), colors, strict=False))
    if all(isinstance(color, str | bytes) for color in of_class.values()):
        return tuple(frames.spell(of_class[name]) for name in order)
    from matplotlib.colors import to_hex

    return tuple(to_hex(of_class[name]) for name in order)

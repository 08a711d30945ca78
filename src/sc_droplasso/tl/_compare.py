"""`tl.compare`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from numpy.typing import ArrayLike

from sc_droplasso import __version__, _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.labels import check_samples, pick_groups, read_groups, warn_of_copies
from sc_droplasso._anndata.slots import Columns, check_destination, check_key, write_beside
from sc_droplasso._anndata.stored import LEVEL, Row, comparison_entry
from sc_droplasso._anndata.training import FitOptions, Inputs
from sc_droplasso._data.sample import FITTED_OF_TWO, Target
from sc_droplasso._messages import kept_warnings, listing, logger, progress, quietly, warn
from sc_droplasso._pipeline.stability import N_SPLITS, Resampling, compare_cells
from sc_droplasso._record import text_array

_ALL_CELLS = "all cells"


def compare(
    adata: AnnData,
    key: str,
    *,
    sample_key: str,
    groupby: str | None = None,
    conditions: Sequence[str] | None = None,
    min_cells: int = 10,
    max_false: float = 1,
    layer: str | None = None,
    use_raw: bool | None = False,
    gene_symbols: str | None = None,
    mask_obs: str | ArrayLike | None = None,
    mask_var: str | ArrayLike | None = None,
    rng: int | np.random.Generator | None = 0,
    n_jobs: int | None = None,
    key_added: str = "droplasso",
    copy: bool = False,
) -> AnnData | None:
    """Find in which cell types a condition shows, and in which genes. The sample is the unit, not the cell.

    Each type gets the area under the ROC curve of DropLasso models on held-out samples, a p-value from relabelling
    whole samples, and its stable genes (:func:`stability`). :doc:`/conditions` explains them. It takes log-normalised
    values or counts, in memory, backed or as a Dask array, and needs no fit.

    Parameters
    ----------
    adata
        The cells of both conditions.
    key
        The column of `obs` with the condition. Cells where it is missing are left out.
    sample_key
        The column that names the donor, animal or culture. One that has cells of both conditions is a pair, so for a
        paired design name the donor, not the library.
    groupby
        The column of cell types. By default all cells are compared as one.
    conditions
        The two conditions to compare, the control first. By default `obs[key]` must have two, in category order.
    min_cells
        A type is tested if it has this many cells, from two or more samples, in each condition.
    max_false
        The bound on the expected number of false genes, for each type.

    Other Parameters
    ----------------
    layer, use_raw, gene_symbols, mask_obs, mask_var
        Which values, cells and genes to use, as in :func:`fit`.
    rng
        The seed of the folds, the halves and the permutations.
    n_jobs
        Threads; by default all usable cores. The result does not depend on it.
    key_added
        The prefix of the slot.
    copy
        Return a changed copy, and leave `adata` as it is.

    Returns
    -------
    `None`, or the copy. `uns["droplasso_comparison"]` holds the results, for :func:`~sc_droplasso.get.comparison` and
    :func:`~sc_droplasso.pl.comparison`.

    Examples
    --------
    >>> adata = sdl.datasets.simulate(400, effect=0.15)
    >>> adata.obs["donor"] = [f"donor {cell % 8}" for cell in range(400)]
    >>> sdl.tl.compare(adata, "label", sample_key="donor")
    >>> float(sdl.get.comparison(adata)["pval"].iloc[0]) < 0.05
    True
    """
    frames.check_anndata(adata)
    key, sample_key, groupby = (frames.column_name(adata.obs, name) for name in (key, sample_key, groupby))
    check_destination(adata, Columns.of(check_key(key_added)).comparison, copy, ())
    min_cells = _checks.whole("min_cells", min_cells, 2)
    max_false = _checks.number("max_false", max_false, 0, above=True)
    obs = frames.checked(adata.obs, key, sample_key, groupby, mask_obs)
    with kept_warnings() as warned:
        conditions = _two_conditions(obs, key, sample_key, conditions, mask_obs)
        matrix: Any = {"layer": layer, "use_raw": use_raw, "gene_symbols": gene_symbols, "mask_var": mask_var}
        selection: Any = {"groups": conditions, "mask_obs": mask_obs}
        options = FitOptions(key=key, family="binomial", rng=rng, n_jobs=n_jobs, **matrix, **selection)
        with quietly():  # Its remarks speak of a fit.
            inputs = Inputs.read(adata, obs, options)
        target = inputs.labels.target
        samples = read_groups(obs, sample_key, target, "sample_key")
        assert samples is not None
        check_samples(obs, key, sample_key, target, samples)
        types, names = _cell_types(obs, groupby, key, target)
        resampling = Resampling(max_false, None, N_SPLITS, inputs.settings.seed, inputs.settings.n_jobs)

        rows = []
        with inputs.opened(normalise=True) as (data, settings), progress(len(names), "Comparing", "types") as bar:
            warn_of_copies(data.reference.originals, inputs.matrix.cells)
            for code, name in enumerate(names):
                part = target._replace(sample_weight=target.sample_weight * (types == code))
                row = _described(name, part, samples, min_cells)
                if not row.note:
                    result = compare_cells(data.reference, part, samples, settings, resampling)
                    least = result.test.least_pval
                    note = f"too few samples to reach {LEVEL}: the least p-value is {least:.2g}"
                    row = row._replace(result=result, note=note if least > LEVEL else "")
                rows.append(row)
                bar.update()
        params = {"key": key, "sample_key": sample_key, "min_cells": min_cells, "max_false": max_false}
        params |= {} if groupby is None else {"groupby": groupby}
        sign = 1 if conditions[1] == target.classes[FITTED_OF_TWO] else -1
        entry = comparison_entry(rows, inputs.matrix.genes, conditions, sign, params)
        _summarise(rows, entry["groups"]["pval_adj"], target, samples, obs[sample_key])
    entry |= {"warnings": text_array(warned), "package_version": __version__}

    adata = adata.copy() if copy else adata
    write_beside(adata, uns={Columns.of(key_added).comparison: entry})
    return adata if copy else None


def _two_conditions(obs: pd.DataFrame, key: str, sample_key: str, conditions: Any, mask_obs: Any) -> list[str]:
    selected = frames.mask(obs, mask_obs, "mask_obs", "obs")
    values = frames.column(obs, key, "key", "obs")
    samples = frames.column(obs, sample_key, "sample_key", "obs")
    if (missing := selected & values.isna().to_numpy()).any():
        warn(
            f"obs[{key!r}] is missing in {missing.sum():,} cells, which are left out. Their samples are: "
            f"{listing(frames.as_names(samples[missing])[1])}."
        )
    names = pick_groups(frames.as_names(values[selected])[1], conditions, "conditions")
    if len(names) != 2:
        source = f"obs[{key!r}] has" if conditions is None else "`conditions` names"
        advice = " Choose two with `conditions`." if len(names) > 2 else ""
        raise ValueError(f"A comparison takes two conditions, but {source} {len(names):,}: {listing(names)}.{advice}")
    return names


def _cell_types(obs: pd.DataFrame, groupby: str | None, key: str, target: Target) -> tuple[np.ndarray, list[str]]:
    if groupby is None:
        return np.zeros(len(obs), int), [_ALL_CELLS]
    codes, names = frames.as_names(frames.column(obs, groupby, "groupby", "obs"))
    used = target.sample_weight > 0
    if n_missing := np.sum(used & (codes < 0)):
        logger.info(f"{n_missing:,} cells have no {groupby!r}, and are left out.")
    if not np.any(np.intersect1d(*_samples_by_condition(target, codes)) >= 0):
        raise ValueError(
            f"`groupby`: no value of obs[{groupby!r}] has cells of both conditions. Is it obs[{key!r}] under another "
            "name, or the samples? Name a column of cell types that the conditions share."
        )
    return codes, names


def _samples_by_condition(target: Target, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    used = target.sample_weight > 0
    return np.unique(samples[used & (target.y == 0)]), np.unique(samples[used & (target.y == 1)])


def _described(name: str, target: Target, samples: np.ndarray, min_cells: int) -> Row:
    """Return a type's row, with the reason if it cannot be tested."""
    of_conditions = _samples_by_condition(target, samples)
    sizes = target.class_sizes().astype(int)
    note = ""
    if sizes.min() < min_cells:
        note = f"too few cells: {sizes.min()} in {target.classes[sizes.argmin()]!r}, where `min_cells` is {min_cells}"
    elif single := [name for name, each in zip(target.classes, of_conditions, strict=True) if len(each) < 2]:
        note = f"too few samples: all cells in {single[0]!r} are of one"
    return Row(name, int(sizes.sum()), len(np.union1d(*of_conditions)), len(np.intersect1d(*of_conditions)), note, None)


def _summarise(
    rows: Sequence[Row], pval_adj: np.ndarray, target: Target, samples: np.ndarray, sample_names: pd.Series
) -> None:
    """Log and warn of the outcome. This comes before the writing, because a warning may be set to raise."""
    first, second = _samples_by_condition(target, samples)
    n_paired = len(np.intersect1d(first, second))
    if n_paired and len(single := np.setxor1d(first, second)):
        lacking = frames.as_names(sample_names[np.isin(samples, single) & (target.sample_weight > 0)])[1]
        warn(
            f"The design is paired, but one condition is missing in these samples: {listing(lacking)}. They count as "
            "unpaired."
        )
    if weak := [row.group for row in rows if row.result and row.note]:
        warn(
            f"There are too few samples to reach a p-value of {LEVEL}, however strong the effect, in: {listing(weak)}. "
            "That takes 6 pairs, or 7 unpaired samples."
        )
    n_tested = sum(row.result is not None for row in rows)
    if not n_tested:
        warn("No cell type has enough cells and samples to be tested. `get.comparison` gives the reasons.")
    design = f"{n_paired:,} of them paired" if n_paired else "unpaired"
    logger.info(
        f"Compared {len(np.union1d(first, second)):,} samples, {design}. The condition shows in "
        f"{np.sum(pval_adj <= LEVEL):,} of {n_tested:,} groups of cells tested, at an adjusted p-value of {LEVEL}."
    )

"""`tl.compare`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from anndata import AnnData
from numpy.typing import ArrayLike

from sc_droplasso import __version__, _checks
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.cohort import read_cohort, read_conditions, warn_of_design
from sc_droplasso._anndata.comparison import LEVEL, comparison_entry, shortage_of_samples
from sc_droplasso._anndata.labels import warn_of_copies
from sc_droplasso._anndata.matrix import get_layer
from sc_droplasso._anndata.slots import Columns, check_destination, check_key, write_beside
from sc_droplasso._anndata.stored import fingerprint
from sc_droplasso._anndata.training import FitOptions, Inputs
from sc_droplasso._data.reference import Reference
from sc_droplasso._data.scan import IN_WORDS
from sc_droplasso._messages import expecting_counts, kept_warnings, listing, logger, silently, warn
from sc_droplasso._pipeline.comparison import Cohort, compare_types
from sc_droplasso._pipeline.stability import N_SPLITS, Resampling
from sc_droplasso._record import text_array

# A sum of many cells shows at least this share of the genes.
_DETECTED_IN_SUMS = 0.3


def compare(
    adata: AnnData,
    key: str,
    *,
    sample_key: str,
    groupby: str | None = None,
    covariates: str | Sequence[str] | None = None,
    conditions: Sequence[str] | None = None,
    min_cells: int = 10,
    max_false: float = 1,
    dropout_groups: str | ArrayLike | None = "auto",
    counts_layer: str | None = None,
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

    Each type gets a p-value for any difference, the accuracy of DropLasso models on held-out samples, its stable genes
    (:func:`stability`), and a fold change and a p-value for every gene. The types' shares of the cells are tested too.
    All of these allow for the covariates and for unequal depth; :doc:`/conditions` explains them. It takes counts,
    log-normalised values or TPM, of cells or of pseudobulks, in memory, backed or as a Dask array. It needs no fit.

    Parameters
    ----------
    adata
        The cells of all conditions.
    key
        The column of `obs` with the condition. A numeric column with three or more values is a score, whose slope is
        tested. Cells where it is missing are left out.
    sample_key
        The column that names the donor, animal or culture. One that has cells of several conditions is compared with
        itself, so for a paired design name the donor, not the library.
    groupby
        The column of cell types. By default all cells are compared as one.
    covariates
        Columns of `obs` to allow for, such as the batch or the age. Numbers get a slope, and categories a level each.
    conditions
        The conditions to compare, the control first. By default all are, in category order.
    min_cells
        A condition is tested in a type if it has this many cells of it, from two or more samples.
    max_false
        The bound on the expected number of false genes, for each type.

    Other Parameters
    ----------------
    dropout_groups
        The genes that the models drop together, as in :func:`fit`.
    counts_layer
        The layer of raw counts, which is then the only matrix that is read. By default counts are recovered.
    layer, use_raw, gene_symbols, mask_obs, mask_var
        Which values, cells and genes to use, as in :func:`fit`.
    rng
        The seed of the thinning, the folds, the halves and the permutations.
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
    >>> adata = sdl.datasets.simulate(1600, effect=0.2, correlation=0)
    >>> adata.obs["donor"] = [f"donor {cell % 8}" for cell in range(1600)]
    >>> sdl.tl.compare(adata, "label", sample_key="donor")
    >>> float(sdl.get.comparison(adata)["pval"].iloc[0]) < 0.05
    True
    """
    frames.check_anndata(adata)
    key, sample_key, groupby = (frames.column_name(adata.obs, name) for name in (key, sample_key, groupby))
    covariates = [
        frames.column_name(adata.obs, name) for name in frames.listed(() if covariates is None else covariates)
    ]
    check_destination(adata, Columns.of(check_key(key_added)).comparison, copy, ())
    min_cells = _checks.whole("min_cells", min_cells, 2)
    max_false = _checks.number("max_false", max_false, 0, above=True)
    if counts_layer is not None:
        get_layer(adata, counts_layer, "counts_layer")
    obs = frames.checked(adata.obs, key, sample_key, groupby, mask_obs, *covariates)
    with kept_warnings() as warned:
        of_cells = read_conditions(obs, key, sample_key, conditions, mask_obs)
        cohort, donors, types = read_cohort(obs, of_cells, key, sample_key, groupby, covariates)
        warn_of_design(obs, cohort, key, sample_key, covariates)
        matrix: Any = {"layer": layer, "use_raw": use_raw} if counts_layer is None else {"layer": counts_layer}
        matrix |= {"gene_symbols": gene_symbols, "mask_var": mask_var, "dropout_groups": dropout_groups}
        options = FitOptions(key="condition", family="binomial", rng=rng, n_jobs=n_jobs, **matrix)
        with silently():  # Its remarks speak of a fit.
            inputs = Inputs.read(adata, of_cells, options)
        if inputs.settings.dropout_groups is not None and isinstance(dropout_groups, str) and dropout_groups == "auto":
            logger.info("Ribosomal and mitochondrial genes are dropout groups. They are tested like all others.")
        resampling = Resampling(max_false, None, N_SPLITS, inputs.settings.seed, inputs.settings.n_jobs)
        with expecting_counts(), inputs.opened(normalise=False) as (data, settings):
            _check_values(data.reference, cohort, sample_key, counts_layer)
            warn_of_copies(data.reference.originals, inputs.matrix.cells)
            found = compare_types(data.reference, cohort, min_cells, settings, resampling)
        entry = comparison_entry(found, cohort, inputs.matrix.genes, donors, types)
        _summarise(entry, cohort)
    params = {"key": key, "sample_key": sample_key, "min_cells": min_cells, "max_false": max_false}
    params |= {name: value for name, value in (("groupby", groupby), ("counts_layer", counts_layer)) if value}
    params |= {"covariates": text_array(covariates)} if covariates else {}
    entry |= {"params": params, "warnings": text_array(dict.fromkeys(warned)), "package_version": __version__}
    entry["cells"] = fingerprint(obs, [key, sample_key, groupby, mask_obs, *covariates])

    adata = adata.copy() if copy else adata
    write_beside(adata, uns={Columns.of(key_added).comparison: entry})
    return adata if copy else None


def _check_values(reference: Reference, cohort: Cohort, sample_key: str, counts_layer: str | None) -> None:
    if counts_layer is not None and reference.units != "counts":
        raise ValueError(f"`counts_layer`: layers[{counts_layer!r}] holds {IN_WORDS[reference.units]}, not counts.")
    if reference.units == "scaled":
        warn("Scaled values have no fold changes: go only by the sign of `log2_fold_change`.")
    if not cohort.is_summed:
        return
    if reference.detected[reference.detected > 0].mean() < _DETECTED_IN_SUMS:
        warn(f"Most values of obs[{sample_key!r}] have a single cell. `sample_key` should name donors, not cells.")
    else:
        logger.info("The rows are taken for sums of cells, so `min_cells` does not apply and no composition is tested.")


def _summarise(entry: Mapping[str, Any], cohort: Cohort) -> None:
    """Log and warn of the outcome. This comes before the writing, because a warning may be set to raise."""
    groups = entry["groups"]
    per_donor = np.bincount(cohort.donors)
    n_paired = np.sum(per_donor > 1)
    if n_paired and len(single := entry["samples"]["sample"][per_donor[cohort.donors] == 1]):
        warn(
            f"The design is paired, but one condition is missing in these samples: {listing(single)}. They count as "
            "unpaired."
        )
    if shortage := shortage_of_samples(groups):
        warn(shortage)
    if not (n_tested := np.sum(~np.isnan(groups["pval"]))):
        warn("No cell type has enough cells and samples to be tested. `get.comparison` gives the reasons.")
    design = f"{n_paired:,} of them in several conditions" if n_paired else "unpaired"
    line = f"Compared {np.count_nonzero(per_donor):,} donors, {design}."
    if cohort.score is None:
        line += f" The control is {cohort.conditions[0]!r}, the first of `conditions`."
    if (n_showing := np.sum(groups["pval_adj"] <= LEVEL)) or not shortage:
        line += f" The condition shows in {n_showing:,} of {n_tested:,} groups of cells tested."
    n_genes = len(np.unique(entry["tested"]["gene"][entry["tested"]["pval_adj"] <= LEVEL]))
    logger.info(f"{line} {n_genes:,} genes differ in at least one group, at an adjusted p-value of {LEVEL}.")

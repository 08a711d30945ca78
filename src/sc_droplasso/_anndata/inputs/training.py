"""From an AnnData and the arguments of `tl.fit` to what is trained on."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from sc_droplasso import _checks
from sc_droplasso._anndata.inputs import features
from sc_droplasso._anndata.inputs.labels import Labels, read_groups, read_labels
from sc_droplasso._anndata.inputs.matrix import Matrix, read_counts, read_matrix
from sc_droplasso._anndata.inputs.options import read_settings
from sc_droplasso._data.reference import prepare_reference
from sc_droplasso._data.target import Target
from sc_droplasso._options import FitSettings
from sc_droplasso._selection.training import Data
from sc_droplasso._solver.settings import ExactSolver
from sc_droplasso._threads import computing


class Inputs(NamedTuple):
    """All that is checked before a value of the matrix is read."""

    matrix: Matrix
    labels: Labels
    settings: FitSettings
    groups: np.ndarray | None
    counts: sparse.csr_array | None
    not_genes: np.ndarray

    @classmethod
    def read(cls, adata: AnnData, obs: pd.DataFrame, given: Mapping[str, Any]) -> "Inputs":
        """`given` has every argument of `tl.fit`."""
        n_threads = _checks.n_jobs(given["n_jobs"])
        is_tight = isinstance(solver := given["solver"], ExactSolver) and solver.tol < ExactSolver.tol
        matrix = read_matrix(
            adata, given["layer"], given["use_raw"], given["gene_symbols"], n_threads, in_full=is_tight
        )
        labels = read_labels(adata, obs, given["key"], given["family"], given["mask_obs"], given["groups"])
        labels = labels._replace(target=_with_batches(obs, labels.target, given))
        settings = read_settings(given, matrix, labels.target.family, n_threads)
        groups = read_groups(obs, given["cv_groups"], labels.target)
        counts = read_counts(adata, given["counts_layer"], matrix)
        asked_for = None if given["mask_var"] is None else np.isfinite(settings.penalty_factor)
        return cls(matrix, labels, settings, groups, counts, features.not_genes(matrix, asked_for))

    @contextmanager
    def opened(self, normalise: bool) -> Iterator[tuple[Data, FitSettings]]:
        """Check the values, and keep them ready. With `normalise`, counts are log-normalised as they are read."""
        matrix = self.matrix
        target = self.labels.target
        with matrix.reading(), computing():
            reference = prepare_reference(matrix.source, matrix.genes, target, matrix.hints, self.not_genes, normalise)
            penalty_factor = np.where(reference.left_out, np.inf, self.settings.penalty_factor)
            settings = dataclasses.replace(self.settings, penalty_factor=penalty_factor)
            yield Data(reference, target, self.groups, self.counts), settings


def _with_batches(obs: pd.DataFrame, target: Target, given: Mapping[str, Any]) -> Target:
    batches = read_groups(obs, given["batch_key"], target, "batch_key")
    if batches is None:
        return target
    if target.family == "gaussian":
        raise ValueError("`batch_key` needs classes to compare within a batch, and a regression has none.")
    if given["max_genes"] is not None:
        raise ValueError("`max_genes` cannot honour `batch_key`. Choose the panel on one study, or on an inner join.")
    target = target._replace(batches=batches)
    if np.count_nonzero(target.batch_sizes(), axis=1).max() < 2:
        raise ValueError(
            f"`batch_key`: no value of obs[{given['batch_key']!r}] has two classes, so nothing tells a class from its "
            "batch. For donors that each have one condition, use `cv_groups` or `tl.compare`."
        )
    return target

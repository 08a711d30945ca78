"""What is minimised, and what the solver and the sources of data say to each other."""

import functools
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

Family = Literal["binomial", "gaussian"]

# The smallest error in a cell's expectations that float32 lanes can deliver.
FLOAT32_ACCURACY = 1e-8
FLOAT64_ACCURACY = 1e-13


@dataclass(frozen=True)
class Objective:
    """sum_i v_i E loss(S_i, y_i) + alpha sum_j penalty_factor_j |w_j|, apart from the data and alpha.

    `Subproblem.ridge` adds a ridge on single genes, which every solver honours.
    """

    family: Family
    keep_prob: np.ndarray  # Per gene
    penalty_factor: np.ndarray  # Per gene: 0 forces it in, infinity keeps it out.
    fit_intercept: bool = True
    positive: bool = False
    groups: np.ndarray | None = None  # Per gene: those with one number are dropped together, and -1 on its own.

    @functools.cached_property
    def unpenalised(self) -> np.ndarray:
        """The genes that are forced in."""
        return np.flatnonzero(self.penalty_factor == 0)

    @functools.cached_property
    def allowed(self) -> np.ndarray:
        """The genes that are not kept out."""
        return np.flatnonzero(np.isfinite(self.penalty_factor))

    @property
    def n_allowed(self) -> int:
        """Their number."""
        return len(self.allowed)

    def n_penalised(self, genes: np.ndarray) -> int:
        """Return how many of these genes are not forced in."""
        return int(np.count_nonzero(self.penalty_factor[genes]))


class Response(NamedTuple):
    """The cells of one problem."""

    cells: np.ndarray  # Their rows in the matrix
    y: np.ndarray
    weight: np.ndarray  # Sums to 1 over the whole problem.


def absent(genes: np.ndarray, sorted_genes: np.ndarray) -> np.ndarray:
    """Tell for each gene whether it is missing from a sorted set. For small sets this beats `np.isin`."""
    return sorted_genes.searchsorted(genes, "right") == sorted_genes.searchsorted(genes)


def distinct(genes: np.ndarray, n_genes: int) -> np.ndarray:
    """Return them sorted, and each once. This is many times faster than `np.unique`, which holds the GIL."""
    seen = np.zeros(n_genes, bool)
    seen[genes] = True
    return np.flatnonzero(seen)


class Point(NamedTuple):
    """A model that is zero outside its working set."""

    genes: np.ndarray  # Sorted
    coef: np.ndarray
    intercept: float

    def on(self, genes: np.ndarray) -> "Point":
        """Return the weights of another working set."""
        coef = np.zeros(len(genes))
        used = ~absent(self.genes, genes)
        coef[genes.searchsorted(self.genes[used])] = self.coef[used]
        return Point(genes, coef, self.intercept)

    def pruned(self) -> "Point":
        """Return the same model without its zeros."""
        used = self.coef != 0
        return Point(self.genes[used], self.coef[used], self.intercept)


class Request(NamedTuple):
    """The solver's request for the data term at a point."""

    point: Point
    accuracy: float  # The error allowed in each cell's expectations
    all_genes: bool = False


class DataTerm(NamedTuple):
    """The data term and its derivatives. The sums of disjoint sets of cells add up."""

    loss: float
    intercept_gradient: float
    gradient: np.ndarray  # Over the working set
    all_gradient: np.ndarray | None = None  # Over all genes; a `Source` may give it unasked.


class Solution(NamedTuple):
    """Where a solver stopped."""

    point: Point
    violation: float  # The largest violation of optimality over all genes, relative to alpha
    converged: bool
    n_iter: int

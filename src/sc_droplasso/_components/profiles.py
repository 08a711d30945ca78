"""The class profiles: each class's mean over all genes, and a cell's correlation with it.

Profiles are kept on two scales. Square roots of counts have about the same noise at any level, and another total or a
cut of the genes only multiplies them by a number. But highly expressed genes dominate them, and a platform moves those
most. Logarithms give more weight to which genes a cell has at all, so they carry over better to other labs.

In the correlation, each gene is divided by its noise, and the directions in which cells of one class differ (depth,
cell cycle, stress) are shrunk. Much of what sets labs apart lies in those directions. docs/method.md has the formula.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._constants import LEVEL_DISCOUNT, N_COMPARED_GENES, NOISE_FLOOR, OWN_NOISE, TYPICAL_COUNT
from sc_droplasso._data.scan import UNLOGGED, Units
from sc_droplasso._kernels.csr import Rows, as_rows, with_values
from sc_droplasso._kernels.jit import kernel
from sc_droplasso._kernels.products import Products, multiply
from sc_droplasso._record import RecordReader

# Values too large to be logarithms stay finite.
_LARGEST = np.float32(40)
# Two classes whose profiles lie fewer standard deviations apart swap more than one cell in six. They are named in a
# warning, and labelled like any others.
_TOO_CLOSE = 2.0


class Profiles(NamedTuple):
    """Statistics of the root counts, after each cell was scaled to a mean of 1."""

    mean: np.ndarray  # Classes by genes
    variance: np.ndarray  # Within a class, averaged over the classes
    factors: np.ndarray  # The main ways in which cells of one class differ, by genes
    usable: np.ndarray  # The genes that may decide a label
    is_merged: bool = False  # Whether they are of several studies. The other genes are then unknown in some classes.

    @property
    def between(self) -> np.ndarray:
        """Each gene's variance between the classes."""
        return self.mean.var(axis=0, dtype=np.float64)

    @property
    def ordinary(self) -> np.ndarray:
        """A cell that is of no class in particular."""
        return self.mean.mean(axis=0)

    def known(self, column: np.ndarray) -> np.ndarray:
        """Given each gene's column in a matrix or -1, return it with -1 also where some class's level is unknown."""
        return np.where(self.usable, column, -1) if self.is_merged else column

    def reorder(self, order: np.ndarray) -> "Profiles":
        return self._replace(mean=self.mean[order])

    def to_record(self) -> dict[str, Any]:
        usable = self.usable.astype(np.int8)
        record = {"profiles": self.mean, "variance": self.variance, "factors": self.factors, "usable": usable}
        return record | ({"merged": 1} if self.is_merged else {})

    @classmethod
    def from_record(cls, read: RecordReader, prefix: str = "") -> "Profiles":
        return cls(
            read.numbers(f"{prefix}profiles", read.n_classes, read.n_genes, dtype=np.float32),
            read.numbers(f"{prefix}variance", read.n_genes),
            read.numbers(f"{prefix}factors", None, read.n_genes, dtype=np.float32),
            read.numbers("usable", read.n_genes) > 0,
            "merged" in read.record,
        )

    def noise(self, between: np.ndarray) -> np.ndarray:
        """Return the standard deviation by which each gene is divided."""
        floor = NOISE_FLOOR * (self.variance @ between) / max(between.sum(), 1e-300)
        return np.sqrt(self.variance + max(floor, 1e-6))


def sqrt_counts(matrix: sparse.csr_array, units: Units, out: np.ndarray | None = None) -> sparse.csr_array:
    """Return the square roots of the unlogged values. Scaled values stand in for their own, where above 0."""
    values = np.empty(len(matrix.data), np.float32) if out is None else out
    if units == "log":
        _sqrt_of_logs(as_rows(matrix), values)
    else:
        np.fmin(np.fmax(matrix.data, 0), 1e30, out=values, casting="same_kind")
    return with_values(matrix, np.sqrt(values, out=values) if units in UNLOGGED else values)


@kernel
def _sqrt_of_logs(rows: Rows, out: np.ndarray) -> None:
    """Compute sqrt(expm1(x)). The series of x / 64 is doubled six times, which is vectorised where libm is not."""
    one = np.float32(1)
    two = np.float32(2)
    for entry in range(len(out)):
        x = np.float32(rows.value[entry])
        x = (x if x < _LARGEST else _LARGEST) * np.float32(1 / 64) if x > 0 else np.float32(0)
        grown = one
        for order in range(7, 1, -1):
            grown = one + grown * x * np.float32(1 / order)
        grown *= x
        for _ in range(6):
            grown *= grown + two
        out[entry] = np.sqrt(grown)


class LogProfiles(Profiles):
    """The same statistics, of `log_counts`."""

    def rounded(self) -> "LogProfiles":
        """Keep three digits, which halves the file and is well within the error of a mean."""
        most = np.finfo(np.float16).max
        mean, factors = (np.clip(each, -most, most).astype(np.float16) for each in (self.mean, self.factors))
        return self._replace(mean=mean.astype(np.float32), factors=factors.astype(np.float32))

    def noise(self, between: np.ndarray) -> np.ndarray:
        """Return each gene's noise, raised where all classes express it: another lab's gain on such a gene misleads."""
        level = self.mean.mean(axis=0, dtype=np.float64)
        return super().noise(between) * (1 + level**2 / np.maximum(between, 1e-12)) ** LEVEL_DISCOUNT

    def to_record(self) -> dict[str, Any]:
        mean, factors = (values.astype(np.float16) for values in (self.mean, self.factors))
        return {"log_profiles": mean, "log_variance": self.variance, "log_factors": factors}

    @classmethod
    def from_record(cls, read: RecordReader, prefix: str = "log_") -> "LogProfiles":
        return cls(*Profiles.from_record(read, prefix))


class ListProfiles(LogProfiles):
    """Those of marker lists: each type's markers in units of their noise, and below 0 the genes that it lacks."""

    def noise(self, between: np.ndarray) -> np.ndarray:
        return np.sqrt(self.variance)

    @property
    def ordinary(self) -> np.ndarray:
        """The mean cell of the query, on some scale."""
        return self.factors[0]


def log_counts(roots: sparse.csr_array, typical: np.ndarray) -> sparse.csr_array:
    """Return log1p of the counts. `typical` is each cell's mean root among its detected genes, which sets the unit."""
    factors = np.sqrt(TYPICAL_COUNT) / np.maximum(typical, 1e-30)
    values = np.repeat(factors.astype(np.float32), np.diff(roots.indptr))
    values *= roots.data
    values *= values
    values += 1  # numpy vectorises log on every processor, and log1p on few.
    return with_values(roots, np.log(values, out=values))


class Similarity(NamedTuple):
    """The profiles, laid over the columns of one matrix."""

    genes: np.ndarray  # Positions in the profiles, the most informative first
    columns: np.ndarray
    scale: np.ndarray
    templates: np.ndarray  # Genes by classes
    shrunk: np.ndarray  # Genes by directions. A cell's products with these are taken out of its length.
    correlation: np.ndarray  # Between the profiles

    @classmethod
    def align(cls, profiles: Profiles, column: np.ndarray) -> "Similarity":
        """Prepare for a matrix that has gene j in `column[j]`, or lacks it where that is -1."""
        between = profiles.between
        noise = profiles.noise(between)
        most = None if isinstance(profiles, ListProfiles) else N_COMPARED_GENES  # A cut would cost long lists most.
        genes = most_informative(between, noise, (column >= 0) & profiles.usable, most)
        scale = 1 / noise[genes]
        n_genes = max(len(genes), 1)
        factors, means = (values[:, genes] * scale for values in (profiles.factors, profiles.mean))
        factors -= factors.sum(axis=1, keepdims=True) / n_genes
        variances, directions = np.linalg.eigh(factors @ factors.T)
        constant = np.full(len(genes), n_genes**-0.5)
        shrunk = np.column_stack([factors.T @ directions / np.sqrt(variances + OWN_NOISE), constant])
        templates = means.T - shrunk @ (shrunk.T @ means.T)
        # A list's negative markers are left out of the length, or they would weaken its positive ones.
        lengths = np.sqrt(np.maximum(np.einsum("gk,kg->k", templates, np.maximum(means, 0)), 1e-12))
        templates /= lengths
        return cls(genes, column[genes], scale, templates, shrunk, means @ templates / lengths[:, None])

    def measure(self, cells: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """Return the similarities, cells by classes, and how many of the compared genes each cell shows."""
        found = multiply(cells, self.columns, self.weights, self.scale)
        return self.of_products(found), found.n_detected

    @property
    def weights(self) -> np.ndarray:
        """What the standardised cells are multiplied by."""
        return np.hstack([self.templates, self.shrunk])

    def of_products(self, found: Products) -> np.ndarray:
        """Return the similarities, given the cells' products with the `weights`."""
        return found.products[:, : len(self.correlation)] / self.length(found)[:, None]

    def length(self, found: Products) -> np.ndarray:
        """Return the length of each cell, once the factors are shrunk."""
        shrunk = found.products[:, len(self.correlation) :]
        return np.sqrt(np.maximum(found.squares - np.einsum("ij,ij->i", shrunk, shrunk), 1e-6 * found.squares + 1e-300))


def most_informative(
    between: np.ndarray, noise: np.ndarray, allowed: np.ndarray, most: int | None = N_COMPARED_GENES
) -> np.ndarray:
    """Return the allowed genes that differ most between the classes, beside their noise."""
    genes = np.flatnonzero(allowed & (between > 0))
    return genes[np.argsort(-between[genes] / noise[genes] ** 2, kind="stable")[:most]]


def close_pairs(profiles: Profiles, n_cells: np.ndarray, similarity: Similarity) -> np.ndarray:
    """Return the pairs of classes that the compared genes cannot tell apart, the closest first."""
    genes = similarity.genes
    templates = similarity.templates * similarity.scale[:, None]
    factors = profiles.factors[:, genes].astype(np.float64)
    variance = profiles.variance[genes]
    lengths = np.maximum(np.einsum("gk,kg->k", templates, profiles.mean[:, genes]), 1e-6)
    own = np.maximum(variance - np.sum(factors**2, axis=0), 0.1 * variance)
    spread = templates.T @ (own[:, None] * templates) + (factors @ templates).T @ (factors @ templates)
    # A profile is a mean of few cells, and its own noise must not count as a difference.
    chance = own @ similarity.scale**2 / n_cells / lengths
    signal = profiles.mean[:, genes] @ templates - np.diag(chance)
    distance = between_pairs(signal) / np.sqrt(np.maximum(between_pairs(spread), 1e-12))
    first, second = np.nonzero(np.triu(distance < _TOO_CLOSE, 1))
    return np.column_stack([first, second])[np.argsort(distance[first, second], kind="stable")]


def between_pairs(products: np.ndarray) -> np.ndarray:
    """From the products a_j . b_k, return (a_j - a_k) . (b_j - b_k)."""
    return products.diagonal()[:, None] + products.diagonal() - products - products.T

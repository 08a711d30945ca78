"""What a model says of each cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sc_droplasso._components.novelty.doubt import log_probabilities


class Predictions(NamedTuple):
    """An array of each, with a row for each cell. What a model cannot give has no columns, or is NaN."""

    scores: np.ndarray
    logits: np.ndarray
    n_genes: np.ndarray  # How many genes of the signature it shows
    empty: np.ndarray  # Whether there is nothing to label it by
    trust: np.ndarray  # See `Calibration.weights`.
    doubt: np.ndarray  # See `novelty.doubt`.
    similarity: np.ndarray  # To the nearest profile
    novelty_score: np.ndarray
    usual: np.ndarray  # That score in the reference, at this depth
    threshold: np.ndarray
    other_genome: np.ndarray  # The share of its counts in the genes of another species
    mixed: np.ndarray

    @classmethod
    def of_signature(
        cls, scores: np.ndarray, logits: np.ndarray, n_genes: np.ndarray, empty: np.ndarray
    ) -> "Predictions":
        """Return them without all that takes profiles."""
        zeros = np.zeros(len(scores))
        unknown = zeros + np.nan
        return cls(
            scores, logits, n_genes, empty, zeros + 1, zeros, unknown, unknown, unknown, unknown, zeros, zeros > 0
        )

    @property
    def log_proba(self) -> np.ndarray:
        """The logarithms of the probabilities that users get."""
        return log_probabilities(self.logits, self.doubt)

    @property
    def runner_up(self) -> np.ndarray:
        """The second likeliest class."""
        others = self.logits.copy()
        others[np.arange(len(others)), others.argmax(axis=1)] = -np.inf
        return others.argmax(axis=1)

    @property
    def novelty(self) -> np.ndarray:
        """The score, in units of its threshold. It is above 1 too where most counts are of another species."""
        novelty = self.novelty_score / self.threshold
        return np.where(self.other_genome > 0.5, np.maximum(novelty, 2 * self.other_genome), novelty)

    @property
    def is_novel(self) -> np.ndarray:
        """Whether the cell belongs to no class."""
        return self.novelty > 1

    @classmethod
    def stack(cls, parts: Sequence["Predictions"]) -> "Predictions":
        """Join the results of successive chunks."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: np.ndarray) -> "Predictions":
        """Return some of the cells."""
        return Predictions(*(values[rows] for values in self))

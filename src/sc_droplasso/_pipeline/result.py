"""What a fit gives back. Whatever is listed by class is in the order of `Model.classes`."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sc_droplasso._model.classifier import Predictions
from sc_droplasso._model.model import Model, in_order


class ClassResult(NamedTuple):
    """One class's path, and how the solver fared at the chosen step."""

    alphas: np.ndarray
    coefs: sparse.csr_array  # Steps by the matrix's genes
    intercepts: np.ndarray
    violation: float
    converged: bool
    n_iter: int


class CrossValidation(NamedTuple):
    """The out-of-fold results."""

    loss: np.ndarray  # Candidates for keep_prob by steps
    error: np.ndarray
    class_loss: np.ndarray  # The same, by classes
    n_genes: np.ndarray  # In the model on all sampled cells
    measured: np.ndarray  # Elsewhere the losses are interpolated.
    n_folds: int
    thinned_depths: tuple[float, ...]
    calls: np.ndarray  # Each cell's class or value; NaN where it was left out


class PanelResult(NamedTuple):
    """The genes of a panel in their order of choice."""

    columns: np.ndarray
    gain: np.ndarray  # Genes by classes: how much each was expected to help when it was chosen
    f1: np.ndarray | None  # Likewise: the out-of-fold F1 with the genes up to that one


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A model, its paths and its training cells' scores."""

    model: Model
    columns: np.ndarray  # Where the model's genes stand in the matrix
    predictions: Predictions
    classes: list[ClassResult]
    candidate: int
    step: int
    cv: CrossValidation | None
    eligible: np.ndarray  # The genes of the matrix that could have got a weight
    panel: PanelResult | None
    n_sampled: int
    n_passes: int  # Of the solver, over all cells in chunks

    def in_order(self, classes: tuple[str, ...], colors: tuple[str, ...]) -> "Fit":
        """Return the same fit with its classes in the user's order and colours."""
        model, cv = self.model, self.cv
        order = np.array([model.classes.index(name) for name in classes])
        if cv is not None and model.family == "binomial":
            calls = np.append(np.argsort(order), np.nan)[np.nan_to_num(cv.calls, nan=-1).astype(int)]
            cv = cv._replace(calls=calls, class_loss=cv.class_loss[:, :, order])
        if (panel := self.panel) is not None:
            panel = panel._replace(gain=panel.gain[:, order], f1=None if panel.f1 is None else panel.f1[:, order])
        scores, logits, *_ = self.predictions
        return dataclasses.replace(
            self,
            model=dataclasses.replace(in_order(model, order), _colors=colors),
            predictions=self.predictions._replace(scores=scores[:, order], logits=logits[:, order[: logits.shape[1]]]),
            classes=[self.classes[k] for k in order],
            cv=cv,
            panel=panel,
        )

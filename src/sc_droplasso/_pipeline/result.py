"""What a fit gives back. Whatever is listed by class is in the order of `Model.classes`."""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sc_droplasso._components.signature.paths import ClassResult
from sc_droplasso._data.downsample import Downsampling
from sc_droplasso._model.components import Components
from sc_droplasso._model.decision import Evidence
from sc_droplasso._selection.cross_validation import Validation
from sc_droplasso._selection.panel import PanelResult


class CrossValidation(NamedTuple):
    """The out-of-fold results."""

    loss: np.ndarray  # Candidates for keep_prob by steps
    error: np.ndarray
    class_loss: np.ndarray  # The same, by classes
    n_genes: np.ndarray  # In the model on all sampled cells
    measured: np.ndarray  # Elsewhere the losses are interpolated.
    n_folds: int
    downsampled_depths: tuple[float, ...]
    y_pred: np.ndarray  # Each cell's class or value; NaN where it was left out

    @classmethod
    def of(cls, validation: Validation, downsampling: Downsampling | None, y_pred: np.ndarray) -> "CrossValidation":
        """Keep what is stored of a validation."""
        loss, error, class_loss, _ = map(np.array, zip(*validation.search.curves, strict=True))
        depths = downsampling.depths if downsampling else ()
        measured = validation.search.measured
        return cls(loss, error, class_loss, validation.n_genes, measured, len(validation.models), depths, y_pred)


@dataclass(frozen=True, kw_only=True)
class Fit:
    """A model, its paths and its training cells' scores."""

    model: Components
    columns: np.ndarray  # Where the model's genes stand in the matrix
    evidence: Evidence
    classes: list[ClassResult]
    candidate: int
    step: int
    cv: CrossValidation | None
    eligible: np.ndarray  # The genes of the matrix that could have got a weight
    panel: PanelResult | None
    n_sampled: int
    n_passes: int  # Of the solver, over all cells in chunks

    def reorder(self, classes: tuple[str, ...], colors: tuple[str, ...]) -> "Fit":
        """Return the same fit with its classes in the user's order and colours."""
        model = self.model
        cv = self.cv
        order = np.array([model.classes.index(name) for name in classes])
        if cv is not None and model.family == "binomial":
            y_pred = np.append(np.argsort(order), np.nan)[np.nan_to_num(cv.y_pred, nan=-1).astype(int)]
            cv = cv._replace(y_pred=y_pred, class_loss=cv.class_loss[:, :, order])
        if (panel := self.panel) is not None:
            panel = panel._replace(gain=panel.gain[:, order], f1=None if panel.f1 is None else panel.f1[:, order])
        scores, logits, *_ = self.evidence
        return dataclasses.replace(
            self,
            model=dataclasses.replace(model.reorder(order), colors=colors),
            evidence=self.evidence._replace(scores=scores[:, order], logits=logits[:, order[: logits.shape[1]]]),
            classes=[self.classes[k] for k in order],
            cv=cv,
            panel=panel,
        )

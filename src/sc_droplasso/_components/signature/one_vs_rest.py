"""The problems of one model: each class against the rest."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from sc_droplasso._components.signature.model import Linear
from sc_droplasso._components.signature.negative_sampling import NegativeSampling
from sc_droplasso._data.scaling import Scaling
from sc_droplasso._data.target import FITTED_OF_TWO, Target
from sc_droplasso._solver.design import Design
from sc_droplasso._solver.loss.subproblem import Subproblem
from sc_droplasso._solver.problem import Objective, Point, distinct


@dataclass(frozen=True)
class OneVsRest:
    """One model to train. Its target gives no weight to the cells that are held out."""

    design: Design
    scaling: Scaling
    target: Target
    objective: Objective
    balanced: bool

    @property
    def fitted(self) -> list[int]:
        """The classes to fit: those with cells on both sides."""
        sample_weight = self.target.class_sizes()
        both_sides = ((sample_weight > 0) & (sample_weight < sample_weight.sum())) | (self.target.family == "gaussian")
        return [k for k in self.target.fitted_classes(self.objective.positive) if both_sides[k]]

    @property
    def unfitted(self) -> np.ndarray:
        """For each class, whether it gets no model."""
        unfitted = np.ones(len(self.target.classes), bool)
        unfitted[slice(None) if self.is_mirrored and self.fitted else self.fitted] = False
        return unfitted

    @property
    def is_mirrored(self) -> bool:
        """Whether two classes are fitted as one problem."""
        return self.target.is_mirrored(self.objective.positive)

    def subproblem(self, code: int) -> Subproblem:
        """Return one class's problem."""
        return Subproblem(
            self.design, self.target.response(code, self.balanced, self.target.batch_sizes()), self.objective
        )

    def sampled_for(self, code: int, sampling: NegativeSampling | None) -> "OneVsRest":
        """Return it with only a weighted sample of the cells outside one class."""
        return self if sampling is None else self.among(sampling.sample_weights(self.target, code))

    def among(self, sample_weight: np.ndarray) -> "OneVsRest":
        """Return it with these sample weights for the cells that it has."""
        return dataclasses.replace(
            self, target=self.target._replace(sample_weight=np.where(self.target.sample_weight > 0, sample_weight, 0))
        )

    def without(self, held_out: np.ndarray) -> "OneVsRest":
        """Return the same problem without these cells, and without their downsampled copies."""
        return self.among(np.where(np.resize(held_out, len(self.target.sample_weight)), 0, self.target.sample_weight))

    def by_class(self, points: dict[int, Point]) -> dict[int, Point]:
        """Add the mirror image, where two classes were fitted as one."""
        if not self.is_mirrored or not points:
            return points
        genes, coef, intercept = points[FITTED_OF_TWO]
        return {1 - FITTED_OF_TWO: Point(genes, -coef, -intercept), **points}

    def linear(self, points: dict[int, Point]) -> Linear:
        """Gather the classes' models. Those of the `unfitted` classes are zero."""
        points = self.by_class(points)
        n_classes = len(self.target.classes)
        genes = distinct(
            np.concatenate([np.empty(0, np.int64), *(point.genes for point in points.values())]), self.design.n_genes
        )
        coef = np.zeros((len(genes), n_classes))
        intercept = np.zeros(n_classes)
        for code, point in points.items():
            coef[genes.searchsorted(point.genes), code] = point.coef
            intercept[code] = point.intercept
        return Linear(self.scaling, genes, coef, intercept)

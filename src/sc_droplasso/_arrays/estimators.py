"""The scikit-learn estimators."""

from collections.abc import Iterable, Mapping
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from sc_droplasso import _checks
from sc_droplasso._arrays.inputs import read_design, read_objective, read_response, read_solver, read_weights
from sc_droplasso._docs import with_passages
from sc_droplasso._solver.path import check_solutions, fit_null_model, solve
from sc_droplasso._solver.problem import Family
from sc_droplasso._solver.settings import ExactSolver, SGDSolver
from sc_droplasso._solver.subproblem import Subproblem
from sc_droplasso._threads import computing

_MATRIX: dict[str, Any] = {"accept_sparse": "csr", "dtype": [np.float64, np.float32]}


class _DropLasso(BaseEstimator):
    def __init__(
        self,
        alpha: float = 0.01,
        *,
        keep_prob: ArrayLike = 0.5,
        fit_intercept: bool = True,
        penalty_factor: ArrayLike | None = None,
        positive: bool = False,
        dropout_groups: ArrayLike | None = None,
        solver: Literal["exact", "sgd"] | ExactSolver | SGDSolver = "exact",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        self.alpha = alpha
        self.keep_prob = keep_prob
        self.fit_intercept = fit_intercept
        self.penalty_factor = penalty_factor
        self.positive = positive
        self.dropout_groups = dropout_groups
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _solve(
        self, X: Any, family: Family, responses: Iterable[np.ndarray], weight: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the coefficients and the intercept of each response, and record how the solver fared."""
        design = read_design(X)
        alpha = _checks.number("alpha", self.alpha, 0)
        options = self.keep_prob, self.penalty_factor, self.fit_intercept, self.positive, self.dropout_groups
        objective = read_objective(family, design.n_genes, *options)
        solver = read_solver(self.solver, self.tol, self.max_iter, default_tol=1e-8)
        problems = (Subproblem(design, read_response(y, family, weight), objective) for y in responses)
        with computing():
            solutions = [solve(each, fit_null_model(each), alpha, solver) for each in problems]
        check_solutions(solutions)
        self.n_iter_ = max(1, *(solution.n_iter for solution in solutions))
        self.violation_ = max(solution.violation for solution in solutions)
        points = [solution.point.on(np.arange(design.n_genes)) for solution in solutions]
        return np.array([point.coef for point in points]), np.array([point.intercept for point in points])

    def _scores(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_MATRIX) @ self.coef_.T + self.intercept_


@with_passages
class DropLassoRegressor(RegressorMixin, _DropLasso):
    """Linear regression with an L1 penalty, trained under dropout noise.

    Parameters
    ----------
    alpha
        The strength of the L1 penalty. 0 gives plain dropout.
    keep_prob
        The probability that a value is kept: one number, or one per gene. 1 gives the lasso.
    {penalty and solver}
    tol
        The exact solver's largest violation of optimality, as a share of `alpha`. By default 1e-8.
    max_iter
        The exact solver's most steps.

    Attributes
    ----------
    coef_
        One weight per gene.
    intercept_
        A number.
    violation_
        The largest violation of optimality, as a share of `alpha`.
    n_iter_
        Newton steps, or passes of SGD.

    Examples
    --------
    >>> adata = sdl.datasets.simulate(300)
    >>> regressor = sdl.DropLassoRegressor(alpha=0.1).fit(adata.X, adata.layers["clean"][:, :10].sum(axis=1))
    >>> regressor.coef_.shape
    (100,)
    """

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to cells by genes, dense or sparse."""
        X, values = validate_data(self, X, y, y_numeric=True, **_MATRIX)
        coef, intercept = self._solve(X, "gaussian", [values], read_weights(sample_weight, len(values)))
        self.coef_ = coef[0]
        self.intercept_ = float(intercept[0])
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the linear score, without dropout."""
        return self._scores(X)


class DropLassoClassifier(ClassifierMixin, _DropLasso):
    """Logistic regression with an L1 penalty, trained under dropout noise; one-vs-rest above two classes.

    It takes the parameters of :class:`DropLassoRegressor`, and one more.

    Parameters
    ----------
    class_weight
        `"balanced"`, or a weight for each class, multiplies the cells' weights.

    Attributes
    ----------
    classes_
        The sorted labels.
    coef_
        Classes by genes; one row, that of the second class, if there are two.
    intercept_
        One per row of `coef_`.
    violation_
        The largest violation of optimality, as a share of `alpha`.
    n_iter_
        The most Newton steps, or passes of SGD, that a class took.

    Examples
    --------
    >>> adata = sdl.datasets.simulate(300, effect=0.5)
    >>> classifier = sdl.DropLassoClassifier(alpha=0.05).fit(adata.X, adata.obs["label"])
    >>> classifier.predict_proba(adata.X).shape
    (300, 2)
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        keep_prob: ArrayLike = 0.5,
        fit_intercept: bool = True,
        class_weight: Literal["balanced"] | Mapping[Any, float] | None = None,
        penalty_factor: ArrayLike | None = None,
        positive: bool = False,
        dropout_groups: ArrayLike | None = None,
        solver: Literal["exact", "sgd"] | ExactSolver | SGDSolver = "exact",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(
            alpha,
            keep_prob=keep_prob,
            fit_intercept=fit_intercept,
            penalty_factor=penalty_factor,
            positive=positive,
            dropout_groups=dropout_groups,
            solver=solver,
            tol=tol,
            max_iter=max_iter,
        )
        self.class_weight = class_weight

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to cells by genes, dense or sparse."""
        X, labels = validate_data(self, X, y, **_MATRIX)
        check_classification_targets(labels)
        classes, codes = np.unique(labels, return_inverse=True)
        weight = read_weights(sample_weight, len(codes))
        if isinstance(self.class_weight, str):
            _checks.choice("class_weight", self.class_weight, ("balanced",))
            weight = weight / np.maximum(np.bincount(codes, weight), 1e-300)[codes]
        elif self.class_weight is not None:
            weight = weight * compute_sample_weight(self.class_weight, labels)
        if len(np.unique(codes[weight > 0])) < 2:
            raise ValueError("`y` holds only one class with any weight; a classifier needs at least two classes.")
        fitted = [1] if len(classes) == 2 else range(len(classes))
        self.coef_, self.intercept_ = self._solve(X, "binomial", (codes == code for code in fitted), weight)
        self.classes_ = classes
        return self

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the linear scores, without dropout: one per cell for two classes, else cells by classes."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return each class's sigmoid, scaled to sum to 1. Dropout makes these cautious; they are not calibrated."""
        return softmax(log_expit(self._class_scores(X)), axis=1)

    def predict(self, X: Any) -> np.ndarray:
        """Return the class with the highest score."""
        best = self._class_scores(X).argmax(axis=1)
        return self.classes_[best]

    def _class_scores(self, X: Any) -> np.ndarray:
        scores = self._scores(X)
        return np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression
from sklearn.utils.estimator_checks import parametrize_with_checks
from support import small_problem

import sc_droplasso as sdl


@parametrize_with_checks([sdl.DropLassoClassifier(), sdl.DropLassoRegressor()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_many_classes_are_one_vs_rest(adata):
    labels = adata.obs["type"].to_numpy(str)
    classifier = sdl.DropLassoClassifier(0.05).fit(adata.X, labels)
    for row, name in enumerate(classifier.classes_):
        np.testing.assert_allclose(
            classifier.coef_[[row]], sdl.DropLassoClassifier(0.05).fit(adata.X, labels == name).coef_
        )


@pytest.mark.filterwarnings("ignore:.C. was deprecated")  # Its successor does not exist on the older stack.
@pytest.mark.parametrize("class_weight", [None, "balanced", {False: 3, True: 1}])
def test_without_dropout_or_penalty_it_is_logistic_regression(class_weight):
    X, y, _ = small_problem()
    ours = sdl.DropLassoClassifier(0, keep_prob=1, class_weight=class_weight).fit(X, y)
    theirs = LogisticRegression(C=1e12, class_weight=class_weight, solver="newton-cg", tol=1e-10).fit(X, y)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"X": [[np.nan, 1], [0, 1]]}, "row 0, column 0"),
        ({"X": [1, 2]}, "shape"),
        ({"y": [0, 2]}, "0 and 1"),
        ({"y": [1, 1]}, "one class"),
        ({"y": [0, 1, 1]}, "one value per row"),
        ({"keep_prob": 0}, "keep_prob"),
        ({"keep_prob": [0.5] * 3}, "per gene"),
        ({"alphas": 10**7}, "at most 1000"),
        ({"alphas": [-1]}, "negative"),
        ({"sample_weight": [-1, 1]}, "negative"),
        ({"family": "poisson"}, "binomial"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_input_to_the_path_is_named(change, cause):
    with pytest.raises(ValueError, match=cause):
        sdl.droplasso_path(**{"X": np.eye(2), "y": [0, 1]} | change)


def test_extreme_input_is_refused_and_never_gives_nan():
    X = np.random.default_rng(0).poisson(1, (40, 3)).astype(float)
    with pytest.raises(ValueError, match="counts as infinite"):
        sdl.DropLassoRegressor().fit(X * 1e200, X[:, 0])
    with pytest.raises(ValueError, match="counts as infinite"):
        sdl.DropLassoRegressor().fit(X, X[:, 0] * 1e300)

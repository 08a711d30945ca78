"""The delivered figures on real cells. They move if a weight of the decision rule is changed sharply."""

import dataclasses
import functools
import warnings

import anndata as ad
import numpy as np
import pytest
import scanpy as sc
from scipy import sparse

import sc_droplasso as sdl
from sc_droplasso._model.decision import Rule
from sc_droplasso._model.model import components

LINEAGE = {"CD14+ Monocyte": "myeloid", "Dendritic": "myeloid", "CD19+ B": "B", "CD56+ NK": "NK"}
# Measured with the shipped rule. After `benchmarks/rule.py --write`, take them again from the failure's message.
FIGURES = {
    ("own study", False): [0.976, 0.968, -2.146, 0.027, 0.821, -0.802],
    ("own study", True): [0.976, 0.951, -1.365, 0.027, 0.356, 1.914],
    ("small reference", False): [0.97, 0.921, -1.661, 0.095, 0.405, 0.686],
    ("small reference", True): [0.97, 0.901, -1.381, 0.095, 0.339, 3.264],
    ("other platform", False): [0.976, 0.954, -1.695, 0.0, 0.759, -0.595],
    ("other platform", True): [0.949, 0.927, -1.658, 0.0, 0.357, 1.41],
    ("other tissue", False): [0.618, 0.341, 1.713, 0.0, 0.338, 1.828],
    ("other tissue", True): [0.639, 0.375, 1.24, 0.0, 0.362, 1.238],
    ("doublets", False): [0.0, 0.864, -1.019, 0.583],
    ("doublets", True): [0.0, 0.923, -1.505, 0.583],
}
TOLERANCE = 0.03


@functools.cache
def trials():
    """Return models of half of scanpy's blood cells without the B cells, each with a query of the other half."""
    source, rng = sc.datasets.pbmc68k_reduced(), np.random.default_rng(0)
    linear = np.expm1(source.raw.X.toarray())
    counts = np.rint(linear / np.where(linear > 0, linear, np.inf).min(axis=1, keepdims=True)).astype(int)
    types = np.array([LINEAGE.get(name, "T") for name in source.obs["bulk_labels"]])

    def adata(values, labels):
        logs = np.log1p(values / values.sum(axis=1, keepdims=True) * 1e4)
        found = ad.AnnData(sparse.csr_matrix(logs, dtype="f"), obs={"type": labels})
        found.var_names = source.var_names
        return found

    training = (np.arange(len(types)) % 2 == 0) & (types != "B")
    model = sdl.get.model(sdl.tl.fit(adata(counts[training], types[training]), "type", cv=3, alphas=8, copy=True))
    few = np.concatenate([np.flatnonzero(training & (types == name))[:4] for name in model.classes])
    with pytest.warns(UserWarning, match="fewer than"):
        small = sdl.get.model(sdl.tl.fit(adata(counts[few], types[few]), "type", alpha=0.1, copy=True))
    own, labels = counts[1::2], types[1::2]
    pairs = own[labels == "myeloid"][:60] + own[labels == "T"][:60]
    return {
        "own study": (model, adata(own, labels)),
        "small reference": (small, adata(own, labels)),
        "other platform": (model, adata(rng.binomial(own, rng.beta(0.8, 0.8, own.shape[1])), labels)),
        "other tissue": (model, adata(own[:, rng.permutation(own.shape[1])], labels)),
        "doublets": (model, adata(pairs, ["T"] * 60)),
    }


def figures(question="novel", sign="intercept", factor=1):
    """Return the figures of each trial, with one weight of the rule multiplied by `factor`."""
    found = {}
    for name, (model, query) in trials().items():
        weights = {each: dict(of_signs) for each, of_signs in components(model).rule.weights.items()}
        weights[question][sign] *= factor
        changed = sdl.Model(dataclasses.replace(components(model), rule=Rule("cells", weights)))
        known = (query.obs["type"] != "B").to_numpy()
        for adapt in (False, True):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                obs = sdl.tl.predict(query, changed, adapt=adapt, copy=True).obs
            right = obs["droplasso_label"].astype(str) == obs["type"]
            # On this scale the tolerance is 0.09 in the log-odds, which shows a change even where no cell is flagged.
            novelty = np.log(2 ** obs["droplasso_novelty"] - 1) / 3
            of_known = right, obs["droplasso_confidence"], novelty, obs["droplasso_mixed"]
            of_absent = obs["droplasso_confidence"], novelty
            means = [each[known].mean() for each in of_known] + [each[~known].mean() for each in of_absent]
            found[name, adapt] = [round(float(mean), 3) for mean in means if not np.isnan(mean)]
    return found


def largest_change(found):
    return max(np.abs(np.subtract(found[name], wanted)).max() for name, wanted in FIGURES.items())


def test_accuracy_confidence_and_novelty_on_real_cells():
    """Known cells: accuracy, confidence, novelty and share of doublets. B cells: confidence and novelty."""
    found = figures()
    assert largest_change(found) < TOLERANCE, str(found)


@pytest.mark.parametrize(
    ("question", "sign"), [("own_study", "unexplained"), ("novel", "margin"), ("doubt_in_query", "novelty")]
)
def test_those_figures_notice_a_weight_that_is_changed_sharply(question, sign):
    assert largest_change(figures(question, sign, -1)) > TOLERANCE

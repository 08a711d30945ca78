"""The methods that are compared. Each takes a reference's counts, and returns functions by name.

Such a function takes a query's counts, and returns its labels, how novel each cell is, and any flags and confidence.
"""

import dataclasses
import functools
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from common import PEERS, normalised
from scipy import io, sparse
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import normalize
from sklearn.svm import LinearSVC

import sc_droplasso as sdl
from sc_droplasso._model.model import components
from sc_droplasso._pipeline import fit as pipeline


def fit(reference, **options):
    return sdl.get.model(sdl.tl.fit(normalised(reference), "label", copy=True, **options))


def annotate(model, query, **options):
    return sdl.tl.predict(normalised(query), model, copy=True, **options).obs


def results(model, query, **options):
    obs = annotate(model, query, **options)
    return [obs[f"droplasso_{name}"] for name in ("label", "novelty", "novel", "confidence")]


def _from_any_genes(model, query):
    """A model without a signature would refuse a query that shares few of its genes."""
    with mock.patch("sc_droplasso._model.classifier._LEAST_SHARED", 0):
        return results(model, query)


def ours(reference, **options):
    """The whole classifier, adapted or not, and each of its two parts, calibrated without the other."""
    with mock.patch.object(pipeline, "fit_calibrations", wraps=pipeline.fit_calibrations) as calibrate:
        model = fit(reference, **options)
    both = components(model)
    signature = pipeline.fit_calibrations(*calibrate.call_args_list[0].args[:-1], False)[0]
    return {
        "sc-droplasso": functools.partial(results, model),
        "sc-droplasso, adapted": functools.partial(results, model, adapt=True),
        "signature alone": functools.partial(results, sdl.Model(dataclasses.replace(both, calibration=signature))),
        "profiles alone": functools.partial(_from_any_genes, sdl.Model(dataclasses.replace(both, signature=None))),
    }


def _shared(reference, query):
    genes = reference.var_names.intersection(query.var_names)
    return normalised(reference[:, genes]).X, reference.obs["label"].to_numpy(str), normalised(query[:, genes]).X


def svm(reference, query):
    """Trained afresh on the genes of each query."""
    X, labels, cells = _shared(reference, query)
    model = LinearSVC(dual=True, max_iter=200, random_state=0).fit(X, labels)
    return model.predict(cells), -model.decision_function(cells).max(axis=1)


def class_means(reference, query):
    """The highest correlation with a class's mean, on the 500 shared genes whose means differ most."""
    X, labels, cells = _shared(reference, query)
    X, classes = X.multiply(1 / np.maximum(X.sum(axis=1), 1e-9)).tocsr(), np.unique(labels)
    means = np.array([X[labels == name].mean(axis=0).A1 for name in classes])
    genes = np.argsort(means.var(axis=0))[-500:]
    distance = np.nan_to_num(cdist(cells[:, genes].toarray(), means[:, genes], "correlation"), nan=1)
    return classes[distance.argmin(axis=1)], distance.min(axis=1)


def harmony(reference, query):
    """Harmony on 30 components of both sides' 2,000 most variable genes, then a vote of 15 cosine neighbours."""
    import harmonypy  # Only this peer needs it.

    X, labels, cells = _shared(reference, query)
    joined = ad.AnnData(sparse.vstack([X, cells]).tocsr())
    joined.obs["side"] = pd.Categorical(np.repeat(["reference", "query"], [len(labels), cells.shape[0]]))
    if joined.n_vars > 2000:
        sc.pp.highly_variable_genes(joined, n_top_genes=2000, batch_key="side", subset=True)
    # Genes at unit variance, with Euclidean neighbours, would cost this peer 0.06 of macro-F1.
    values = joined.X.toarray()
    positions = PCA(min(30, min(values.shape) - 1), random_state=0).fit_transform(values)
    n_clusters = int(np.clip(len(positions) // 30, 2, 100))
    positions = harmonypy.run_harmony(positions, joined.obs, "side", nclust=n_clusters, verbose=False).Z_corr
    known, new = np.split(normalize(np.asarray(positions)), [len(labels)])
    model = KNeighborsClassifier(15).fit(known, labels)
    return model.predict(new), model.kneighbors(new)[0].mean(axis=1), None, model.predict_proba(new).max(axis=1)


def singler(reference, query):
    X, labels, cells = _shared(reference, query)
    return run_singler([(X, labels)], cells)


def run_singler(references, cells):
    """Each reference is a log-normalised matrix and its labels. All have the genes of `cells`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for number, (X, labels) in enumerate(references):
            io.mmwrite(folder / f"reference{number}.mtx", sparse.coo_matrix(X.T))
            (folder / f"labels{number}.txt").write_text("\n".join(labels) + "\n")
        io.mmwrite(folder / "query.mtx", cells.T)
        subprocess.run(["Rscript", PEERS / "singler.R", folder], check=True, capture_output=True)
        found, scores = ((folder / each).read_text().splitlines() for each in ("found.txt", "scores.txt"))
    return found, -np.nan_to_num(np.array([score.replace("NA", "nan") for score in scores], float))


def peers_of(reference, peers):
    simple = {"linear SVM": svm, "class means": class_means}
    if peers is None:
        return {name: functools.partial(method, reference) for name, method in simple.items()}
    logged = normalised(reference)
    peers("celltypist_train", logged.X, list(logged.var_names), list(logged.obs["label"]))

    def celltypist(query):
        _, labels, confidence = peers("celltypist_annotate", normalised(query).X, list(query.var_names))
        return labels, -np.array(confidence), None, confidence

    simple |= {"Harmony and neighbours": harmony, "SingleR": singler}
    return {name: functools.partial(method, reference) for name, method in simple.items()} | {"CellTypist": celltypist}

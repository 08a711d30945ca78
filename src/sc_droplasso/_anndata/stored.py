"""Reading stored results back from an AnnData, and telling whether they still describe its cells.

Users edit labels, subset, sort and join after we have written.
"""

import zlib
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.frames import check_anndata, loaded
from sc_droplasso._anndata.slots import UNASSIGNED, Columns, is_ours, read_classes
from sc_droplasso._messages import listing, warn
from sc_droplasso._model.components import Components, needs_refit
from sc_droplasso._model.model import Model, components
from sc_droplasso._ontology.graph import ontology
from sc_droplasso._pipeline.stability import LEAST_STABILITY, Stability
from sc_droplasso._record import check_version, text_array

_AFTER_CONCAT = (
    "`anndata.concat` drops the fit from `uns`, or with `uns_merge` keeps only parts of it: take `get.model(adata)` "
    "before concatenating."
)


def fitted_keys(adata: AnnData) -> list[str]:
    return [key for key, entry in adata.uns.items() if is_ours(entry) and "model" in entry]


def stored_fit(adata: AnnData, key: str) -> Mapping[str, Any]:
    check_anndata(adata)
    if isinstance(entry := adata.uns.get(key), Mapping) and "format_version" in entry:
        check_version(entry, f"uns[{key!r}]")
    if key not in (keys := fitted_keys(adata)):
        advice = f"Fits are stored under: {listing(keys)}." if keys else "Run `sc_droplasso.tl.fit` first."
        if not keys and Columns.of(key).cv_label in adata.obs.columns:
            advice += f" {_AFTER_CONCAT}"
        raise KeyError(f"There is no fit in uns[{key!r}]. {advice}")
    return loaded(adata.uns[key])


def stored_cv(adata: AnnData, key: str) -> Mapping[str, Any]:
    if "cv" not in (entry := stored_fit(adata, key)):
        raise ValueError(f"The fit in uns[{key!r}] was not cross-validated. Fit again without `alpha`.")
    return entry["cv"]


def stored_panel(adata: AnnData, key: str) -> Mapping[str, Any]:
    if "panel" in (entry := stored_fit(adata, key)):
        return entry["panel"]
    if "max_genes" in entry["params"]:
        raise needs_refit("The order of a panel")
    raise ValueError(f"The fit in uns[{key!r}] has no panel. Fit again with `max_genes`.")


def stored_model(source: AnnData | Model, key: str) -> Components:
    """Return the model of a fit, or what is inside a `Model`."""
    if isinstance(source, Model):
        if components(source).is_ready_made:
            raise ValueError("A ready-made reference has no DropLasso signature. Fit one on the cells that it labels.")
        return components(source)
    record = stored_fit(source, key)["model"]
    try:
        return Components.from_record(record, f"uns[{key!r}]")
    except ValueError as error:
        raise ValueError(f"{error} {_AFTER_CONCAT}" if "newer" not in str(error) else error) from None


def class_scores(confusion: np.ndarray) -> dict[str, np.ndarray]:
    """Return each class's precision, recall and F1, from counts of true (rows) against predicted classes."""
    right = np.diag(confusion)
    true = confusion.sum(axis=1)
    called = confusion.sum(axis=0)
    return {"precision": right / np.maximum(called, 1), "recall": right / true, "f1": 2 * right / (true + called)}


def stability_record(
    found: Stability, order: np.ndarray, fit: Mapping[str, Any], genes: np.ndarray, max_false: float
) -> dict[str, Any]:
    """Return the stored form of a stability selection: the model's genes first, then the others that were selected."""
    columns = fit["inputs"]["columns"]
    rows = np.append(columns, np.setdiff1d(np.flatnonzero(found.frequency.any(axis=1)), columns))
    frequency, difference, stable = (table[np.ix_(rows, order)] for table in found[:3])
    listed = stable.copy()
    # With few donors, cross-validation may stop early by chance. A short signature is then filled up from the halves.
    if "cv_groups" in fit["params"] and fit["path"]["step"] < fit["path"]["alphas"].shape[1] - 1:
        is_short = np.count_nonzero(fit["model"]["coef"], axis=0) < found.n_selected
        ranks = np.argsort(np.argsort(-frequency, axis=0, kind="stable"), axis=0)
        listed |= is_short & (ranks < found.n_selected) & (frequency > 0)
    return {
        "genes": text_array(genes[rows]),
        "frequency": frequency,
        "difference": difference,
        "stable": stable,
        "listed": listed,
        "threshold": LEAST_STABILITY,
        "max_false": max_false,
        "n_genes": found.n_selected,
        "n_halves": found.n_halves,
    }


def class_stability(record: Mapping[str, Any], code: int) -> pd.DataFrame:
    """Return one class's figures, for the model's genes in their order and then for the others."""
    names = {"stability": "frequency", "stable": "stable", "difference": "difference", "listed": "listed"}
    columns = {name: record[field][:, code] for name, field in names.items()}
    return pd.DataFrame({"gene": text_array(record["genes"]), **columns})


class Tally(NamedTuple):
    """Clusters by labels, and what else is known of each cluster."""

    counts: pd.DataFrame
    ranked: np.ndarray  # Each cluster's labels, the commonest first. Confidence breaks ties.
    confidence: np.ndarray
    novel: np.ndarray  # The share of novel cells; NaN without novelty


def tally(adata: AnnData, groupby: str, key: str) -> Tally:
    """Count the labels in each cluster. Cells without a cluster or a label are left out."""
    frames.check_anndata(adata, "query")
    obs = frames.in_memory(adata.obs)
    columns = Columns.of(key)
    if columns.label not in obs.columns or columns.confidence not in obs.columns:
        raise KeyError(f"There are no labels in obs[{columns.label!r}]. Run `tl.predict` with a classifier first.")
    clusters, names = frames.names_of(obs, groupby, "groupby")
    labels, label_names = frames.as_names(obs[columns.label])
    if not (used := (clusters >= 0) & (labels >= 0)).any():
        raise ValueError(f"obs[{groupby!r}] is missing in every annotated cell.")
    present, clusters = np.unique(clusters[used], return_inverse=True)
    if (edited := edited_labels(adata, obs, key)[used]).any():
        warn(f"The labels of {edited.sum():,} cells were edited after the annotation. They have no confidence.")
    confidence = obs[columns.confidence].to_numpy(np.float64)[used] * ~edited
    counts, ranked = rank_labels(clusters, labels[used], confidence, len(label_names))
    novel = np.full(len(clusters), np.nan)
    if columns.novel in obs.columns:
        novel = obs[columns.novel].to_numpy(np.float64, na_value=np.nan)[used]
    index = pd.Index([names[number] for number in present], dtype=object, name=groupby)
    table = pd.DataFrame(counts, index, pd.Index(label_names, dtype=object))
    confidence = np.bincount(clusters, confidence) / np.where((n_own := np.bincount(clusters, ~edited)), n_own, np.nan)
    return Tally(table, ranked, confidence, np.bincount(clusters, novel) / counts.sum(axis=1))


def rank_labels(
    clusters: np.ndarray, labels: np.ndarray, confidence: np.ndarray, n_labels: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the counts, clusters by labels, and each cluster's labels from the commonest. Confidence breaks ties."""
    size = (clusters.max() + 1) * n_labels
    counts = np.bincount(clusters * n_labels + labels, None, size).reshape(-1, n_labels)
    summed = np.bincount(clusters * n_labels + labels, confidence, size).reshape(-1, n_labels)
    return counts, np.lexsort((-summed, -counts))


def commonest_sure(sure_labels: pd.Series) -> tuple[str | None, float]:
    """Return the finest type of which most of these cells are sure, by itself or by a subset, and their share."""
    graph = ontology()
    shares: Counter[str] = Counter()
    for name, count in sure_labels.value_counts().items():
        term = graph.ids.get(name, "")
        above = [each for each in graph.above(term) if each == term or graph.is_type(each)] if term else [name]
        shares.update(dict.fromkeys(above, count / len(sure_labels)))
    finest = graph.finest_first(node for node, share in shares.items() if share > 0.5)
    return (graph.names.get(finest[0], finest[0]), shares[finest[0]]) if finest else (None, 0.0)


def fingerprint(obs: pd.DataFrame, columns: Iterable[Any]) -> dict[str, Any]:
    """Return two checksums of the columns that a result rests on. One survives sorting, and the other renaming."""
    names = [name for name in columns if isinstance(name, str)]
    of_cells = np.zeros(len(obs), np.uint64)
    for name in names:
        if obs[name].dtype.kind in "iuf":
            hashes = pd.util.hash_array(obs[name].to_numpy(np.float64, na_value=np.inf))
        else:
            codes, texts = frames.as_names(obs[name])
            hashes = pd.util.hash_array(text_array([*texts, "\1"]))[codes]
        of_cells = pd.util.hash_array(of_cells) ^ hashes
    places = {"by_name": obs.index.to_numpy(object), "by_position": np.arange(len(obs))}
    found = {"n_obs": len(obs), "columns": text_array(names)}
    for way, each in places.items():
        found[way] = f"{int(pd.util.hash_array(of_cells ^ pd.util.hash_array(each, categorize=False)).sum()):x}"
    return found


def change_since(adata: AnnData, result: Mapping[str, Any], what: str, *, in_order: bool = False) -> str:
    """Return a sentence on how the cells differ from those of a result, or nothing if they are the same."""
    then = frames.loaded(result.get("cells", result.get("inputs", {})))  # Format 3 has only a fit's number of cells.
    if then.get("n_obs", adata.n_obs) != adata.n_obs:
        return (
            f"The {what} was made on {then['n_obs']:,} cells, and the data now hold {adata.n_obs:,}. They have been "
            f"subset or joined, and what is stored of the {what} describes the cells as they were."
        )
    if "by_name" not in then or not set(then["columns"]) <= set(adata.obs.columns):
        return ""
    now = fingerprint(frames.in_memory(adata.obs), then["columns"])
    if now["by_position"] == then["by_position"] or (now["by_name"] == then["by_name"] and not in_order):
        return ""
    if now["by_name"] == then["by_name"]:
        return f"The cells have been sorted since the {what}."
    return f"The cells, or their {listing(then['columns'])}, were changed after the {what}, which is out of date."


def warn_of_change(adata: AnnData, result: Mapping[str, Any], what: str) -> None:
    if change := change_since(adata, result, what):
        warn(change)


def edited_labels(adata: AnnData, obs: pd.DataFrame, key: str) -> np.ndarray:
    """Return a mask of the cells whose confidence is that of the likeliest class, and whose label is now another."""
    columns = Columns.of(key)
    numbers, lists = read_classes(adata, key)
    edited = np.zeros(len(obs), bool)
    if columns.proba not in adata.obsm or not {columns.label, columns.confidence} <= set(obs.columns):
        return edited
    proba = np.asarray(frames.loaded(adata.obsm[columns.proba]))
    confidence = obs[columns.confidence].to_numpy(np.float64, na_value=np.nan)
    codes, names = frames.as_names(obs[columns.label])
    is_named = np.array([not name.startswith(UNASSIGNED) for name in names] + [False])[codes]
    for number, classes in enumerate(lists):
        cells = np.flatnonzero((numbers == number) & is_named)
        agrees = np.abs(proba[cells] - confidence[cells, None]) < 1e-7
        place = pd.Index(classes[: proba.shape[1]]).get_indexer(names)[codes[cells]]
        edited[cells] = agrees.any(axis=1) & ~(agrees[np.arange(len(cells)), place] & (place >= 0))
    return edited


def checksums(parts: Iterable[Any]) -> np.ndarray:
    """Return a checksum of each model among the references of a prediction."""
    models = (part for part in parts if isinstance(part, Components))
    texts = (repr(list(map(str, each.classes))).encode() + each.weights.coef.astype("<f4").tobytes() for each in models)
    return text_array(f"{zlib.crc32(text):x}" for text in texts)

"""Fit the weights of the decision rule, and judge them with each tissue left out.

Each question of the rule is a logistic regression on a few signs. `--write` replaces the package's rule.json.
"""

import json
import multiprocessing
import pickle
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import tasks
import trials
from common import hardware, normalised, parser, quiet
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit, softmax

from sc_droplasso._anndata.matrix import read_matrix
from sc_droplasso._anndata.references import References
from sc_droplasso._constants import FEWEST_QUERY_CELLS
from sc_droplasso._model import decision as rules
from sc_droplasso._model.classifier import report_missing_genes
from sc_droplasso._model.decision import KINDS, Evidence, Rule, decide, log_chance_of_known, novelty_odds
from sc_droplasso._pipeline.predict import adapted_evidence, classify_query, embedding_of
from sc_droplasso._threads import computing

SIGNS = {
    "own_study": "unexplained missing_markers silent reliability",
    "novel": "margin missing_markers unexplained silent second_type reliability",
    "doubt": "novelty own_study",
    "doublet": "second_type similarity depth reliability",
    "other_study": "query_distance query_signal query_reliability",
    "other_tissue": "query_correlation query_consensus query_mismatch query_silent query_reliability "
    "query_second_type other_study",
    "novel_in_query": "correlation_drop own_markers_drop lead_drop unexplained_rise near_missing_markers "
    "near_lead near_second_type drop_in_label query_second_type depth other_study",
    "doubt_in_query": "novelty other_study centred_correlation contrast similarity_drop other_tissue",
}
# A list has no levels of its own, so its rule reads other signs.
SIGNS_OF_MARKERS = {
    "novel": "margin unexplained depth",
    "doubt": "novelty margin missing_markers depth diversity",
    "doublet": "second_type similarity depth",
    "other_tissue": "query_similarity query_distance query_correlation query_silent query_signal",
    "novel_in_query": "correlation_drop centred_correlation contrast similarity_drop unexplained_rise "
    "near_missing_markers drop_in_label",
    "doubt_in_query": "novelty query_correlation contrast drop_in_label query_consensus",
}
# How much each kind of trial weighs. Tables and markers count as transfers for their own rules.
BETWEEN = {"transfer": 6, "further": 4}
AT_HOME = {"own study": 4, "weak": 2, "own study, less a type": 1}
RIGHT_TISSUE = {**BETWEEN, "list": 1.5, "own study": 1, "weak": 1, "one type": 0.7, "ten cells": 0.7}
WITH_ABSENT = {**RIGHT_TISSUE, "less a type": 6, "own study, less a type": 2, "mostly absent": 0.7}
WRONG_TISSUE = {"wrong tissue": 4, "list, wrong tissue": 0.5}
# A sorted population has no other clusters to be compared with, so it is the easiest to take for another tissue.
WHOLE_QUERIES = {
    **WITH_ABSENT,
    "weak": 4,
    "one type": 16,
    "wrong tissue": 10,
    "list, wrong tissue": 1,
    "kindred tissue": 2,
}
# The share of known cells from other labs that are flagged as novel. It is below the customary 5%, so that the
# rate stays within that on new data.
FALSE_NOVELTY_RATE = 0.04
# The share of single cells that are marked as doublets. It is below the rate of true doublets in a droplet run.
FALSE_DOUBLET_RATE = 0.01
CELLS_PER_TRIAL = 150
# Some cells look just like a known class and are of a close sibling, and some published labels are wrong.
CLOSE_SIBLINGS = 0.12
WRONG_LABELS = 0.02
# Ridges on standardised weights: toward those of cells for tables and ready-made references, and else toward 0
RIDGE = {"cells": 2e-4, "table": 1e-2, "ready-made": 1e-2, "markers": 1e-3}


class Measured(NamedTuple):
    """A trial, reduced to what any rule needs."""

    kind: str
    name: str
    tissues: frozenset[str]
    tissue: str
    reference_kind: str
    is_truth: np.ndarray  # Cells by classes. A cell of an absent type has none.
    labels: tuple[np.ndarray, np.ndarray]  # Of the cells, and of the classes
    evidence: Evidence  # With no trust in the signature, and at a sharpness of 1
    blend: np.ndarray  # The rest of the logits, for a cell that is surely of the reference's own study
    coverage: np.ndarray
    embedding: Any
    positions: np.ndarray | None
    alarms: dict[str, bool]  # All are false alarms, since the genes are named rightly and no file is a join.

    @property
    def known(self):
        """Whether the reference has the cell's type."""
        return self.is_truth.any(axis=1)

    def plain(self, rule):
        """Return the evidence that this rule would gather."""
        own_study = expit(rule.log_odds("own_study", self.evidence.signs))
        trust = own_study[:, None] * self.coverage[:, None]
        logits = own_study[:, None] * self.blend + (1 - trust) * rule.sharpness * self.evidence.logits
        return self.evidence._replace(logits=logits).with_signs({"own_study": own_study})

    def adapted(self, rule):
        """Return the same with `adapt=True`."""
        if self.embedding is None:
            return self.plain(rule)
        return adapted_evidence(rule, self.plain(rule), self.embedding, self.positions)


def measure(trial):
    """Return None for a query that is refused, because it has too few of the reference's genes."""
    cells = normalised(trial.query)
    matrix = read_matrix(cells, None, False, None, 1)
    try:
        models = References.read(trial.reference, "droplasso").models(matrix.names, [])
        with computing():
            query = classify_query(models, matrix.source, matrix.names, [], matrix.hints)
        report_missing_genes(query.model, query.column)
    except ValueError:
        return None
    rule = query.model.rule
    chunk = query.source.rows(slice(0, cells.n_obs))

    def evidence_at(log_odds):
        fixed = Rule(rule.kind, {"own_study": {"intercept": log_odds, "depth": 0}, "sharpness": {"intercept": 0}})
        classifiers = [each._replace(rule=fixed) for each in query.classifier.of_batch]
        return query.classifier._replace(of_batch=classifiers).evidence(chunk)

    alone, trusting = evidence_at(-50), evidence_at(50)
    alone = alone._replace(signs=query.evidence.signs | alone.signs)
    coverage = 1 - trusting.weights[:, 2] / np.maximum(alone.weights[:, 2], 1e-300)
    embedding = positions = None
    sampled = np.flatnonzero(query.evidence.is_usable[query.sample_rows])
    if len(sampled) >= FEWEST_QUERY_CELLS and not trial.kind.endswith("doublets"):
        embedding = embedding_of(query, sampled)
        positions = embedding.place(chunk)
    labels = cells.obs["label"].to_numpy(str), np.array([trial.meaning[name] for name in query.model.classes])
    found = alone, trusting.logits - (1 - coverage)[:, None] * alone.logits, coverage, embedding, positions
    alarms = {"outer join": len(query.classifier.batches) > 1, "misaligned": "misaligned" in " ".join(query.doubts)}
    return Measured(*trial[:4], rule.kind, labels[0][:, None] == labels[1], labels, *found, alarms)


# ---- Fitting


class Sample(NamedTuple):
    """Some cells of many trials, as the rows of a regression."""

    table: pd.DataFrame  # The signs, and what is known of each cell
    tissues: list[frozenset[str]]  # Of each trial

    @classmethod
    def of(cls, measured, evidence):
        """Draw known and absent cells apart, so that a rare absent type is not missed."""
        parts = []
        for number, (trial, found) in enumerate(zip(measured, evidence, strict=True)):
            order = np.random.default_rng(number).permutation(np.flatnonzero(found.is_usable))
            proba = softmax(found.logits, axis=1)
            # Several columns of a table may stand for one type of the query.
            alike = trial.labels[1][proba.argmax(axis=1)][:, None] == trial.labels[1]
            columns = {**found.signs, "other_genome": found.other_genome, "absent": ~trial.known}
            columns |= {"chance": (proba * alike).sum(axis=1), "even": alike.mean(axis=1)}
            columns["right"] = (alike & trial.is_truth).any(axis=1)
            for side in (trial.known, ~trial.known):
                if len(rows := order[side[order]][:CELLS_PER_TRIAL]):
                    about = {"trial": number, "kind": trial.kind, "side": 1 / len(rows), "share": side.mean()}
                    about["spatial"] = bool(re.search("fish|mop_", trial.name))
                    about |= {"other": not trial.known.any(), "few": side.sum() < FEWEST_QUERY_CELLS}
                    parts.append(pd.DataFrame({name: values[rows] for name, values in columns.items()} | about))
        return cls(pd.concat(parts, ignore_index=True), [trial.tissues for trial in measured])

    def rows(self, kinds, left_out, *, balanced=False):
        """Weigh the trials of a kind alike. With `balanced`, a trial's absent cells weigh half as much as its known."""
        allowed = np.array([left_out not in tissues for tissues in self.tissues])
        table = self.table[self.table["kind"].isin(kinds) & allowed[self.table["trial"]]]
        of_side = np.where(table["absent"] & ~table["other"], np.where(table["few"], table["share"], 0.5), 1)
        weight = table["side"] * (of_side if balanced else table["share"])
        weight *= table["kind"].map(kinds) / table.groupby("kind")["trial"].transform("nunique")
        return table.assign(weight=weight / weight.sum())


_SPREADS = {}


def regression(rows, question, y, kind, prior, *, at_zero=0.0, at_one=1.0, floor=0.0, ceiling=0.0):
    """Fit P(y) = at_zero + (at_one - at_zero) expit(signs @ weights) by maximum likelihood.

    The probability is kept above `floor` and below 1 - `ceiling`, for the cells whose answer no sign can show.
    Otherwise they would flatten the weights.
    """
    names = (SIGNS_OF_MARKERS if kind == "markers" else SIGNS)[question].split()
    X, w, y = rows[names].to_numpy(float), rows["weight"].to_numpy(), np.asarray(y, float)
    mean = w @ X
    # A sign may hardly vary for a table, so its scale is always the one that it has for cells.
    spread = _SPREADS.setdefault((question, "cells" if kind == "table" else kind), np.sqrt(w @ (X - mean) ** 2))
    spread = np.where(spread > 1e-6, spread, 1)
    X = np.column_stack([np.ones(len(X)), (X - mean) / spread])
    before = np.array([prior[question][name] if prior else 0.0 for name in ["intercept", *names]])
    start = np.append(before[0] + before[1:] @ mean, before[1:] * spread)
    ridge = RIDGE[kind] * (np.arange(len(start)) > 0)

    def loss(weights):
        chance = expit(X @ weights)
        clean = at_zero + (at_one - at_zero) * chance
        p = np.clip(floor + (1 - floor - ceiling) * clean, 1e-6, 1 - 1e-6)
        slope = w * (p - y) / (p * (1 - p))
        gradient = X.T @ (slope * (1 - floor - ceiling) * (at_one - at_zero) * chance * (1 - chance))
        value = -w @ np.log(np.where(y > 0, p, 1 - p)) + ridge @ (weights - start) ** 2 / 2
        return value, gradient + ridge * (weights - start)

    found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"ftol": 1e-10}).x
    slopes = found[1:] / spread
    return dict(zip(["intercept", *names], [found[0] - slopes @ mean, *slopes], strict=True))


def at_rate(weights, rows, rate):
    """Move the intercept, so that this share of the rows has log-odds above 0."""
    odds = Rule("cells", {"": weights}).log_odds("", rows).to_numpy()
    order = np.argsort(-odds)
    threshold = odds[order][np.searchsorted(np.cumsum(rows["weight"].to_numpy()[order]), rate * rows["weight"].sum())]
    return weights | {"intercept": weights["intercept"] - threshold}


def sharpness(measured, left_out):
    """Return the logarithm of the factor on the similarities at which the known cells' labels are likeliest."""
    used = [trial for trial in measured if trial.kind in BETWEEN and left_out not in trial.tissues]

    def loss(log_factor):
        right = (
            (softmax(each.evidence.logits * np.exp(log_factor), axis=1) * each.is_truth).sum(axis=1) for each in used
        )
        return -np.mean([np.log(0.01 + chance[each.known]).mean() for chance, each in zip(right, used, strict=True)])

    return {"intercept": minimize_scalar(loss, bounds=(-2, 8), method="bounded").x}


def fit_rule(kind, measured, left_out, of_cells, samples):
    """Fit the questions in the order in which they depend on each other.

    `samples` keeps the tables of signs. They are made once, with the rule of all tissues.
    """
    prior = of_cells and of_cells.weights
    weights = {question: {"intercept": 0.0, "depth": 0.0} for question in ("own_study",)}
    weights |= {"other_tissue": {"intercept": 0.0}, "other_study": {"intercept": 0.0}}
    weights["sharpness"] = sharpness(measured, left_out)
    rule = Rule(kind, weights)

    def sample(stage, evidence):
        if stage not in samples:
            usable = [each for each in measured if stage in ("first", "plain") or each.embedding is not None]
            samples[stage] = Sample.of(usable, [evidence(each, rule) for each in usable])
        return samples[stage]

    if kind in ("ready-made", "markers"):  # No query is of their study.
        weights |= {"own_study": {"intercept": -20.0, "depth": 0.0}, "other_study": {"intercept": 20.0}}
    elif prior:  # A table has no study of its own.
        weights |= {question: prior[question] for question in ("own_study", "other_study")}
    else:
        rows = sample("first", Measured.plain).rows(BETWEEN | {"own study": 40, "weak": 20}, left_out)
        weights["own_study"] = regression(rows, "own_study", rows["kind"].isin(AT_HOME), kind, None)
        rows = sample("unadapted", Measured.adapted).rows(BETWEEN | AT_HOME, left_out)
        weights["other_study"] = regression(rows, "other_study", rows["kind"].isin(BETWEEN), kind, None)

    rows = sample("adapted", Measured.adapted).rows(WHOLE_QUERIES, left_out)
    weights["other_tissue"] = regression(rows, "other_tissue", rows["kind"].str.endswith("tissue"), kind, prior)

    plain = sample("plain", Measured.plain)
    rows = plain.rows({f"{each}{end}": 1 for each in ("transfer", "own study") for end in ("", ", doublets")}, left_out)
    rows = rows[~rows["spatial"]]  # Many of their cells are truly mixed.
    is_doublet = rows["kind"].str.endswith("doublets")
    found = regression(rows, "doublet", is_doublet, kind, prior, floor=CLOSE_SIBLINGS)
    weights["doublet"] = at_rate(found, rows[~is_doublet & ~rows["absent"]], FALSE_DOUBLET_RATE)

    for cells, end, others in ((plain, "", WRONG_TISSUE), (samples["adapted"], "_in_query", {})):
        rows = cells.rows(WITH_ABSENT | others, left_out, balanced=True)
        found = regression(rows, f"novel{end}", rows["absent"], kind, prior, floor=CLOSE_SIBLINGS, ceiling=WRONG_LABELS)
        rows = cells.rows(BETWEEN, left_out, balanced=True)
        weights[f"novel{end}"] = at_rate(found, rows[~rows["absent"]], FALSE_NOVELTY_RATE)

        # Without `adapt`, the cells are often of the reference's own study, as they always are in a fit.
        rows = cells.rows(WITH_ABSENT | AT_HOME | {"one type": 3} | ({} if end else {"own study": 12}), left_out)
        signs = {name: column.to_numpy() for name, column in rows.items()}
        if end:
            rows["other_tissue"] = signs["other_tissue"] = rule.log_odds("other_tissue", signs)
        evidence = Evidence(None, None, None, None, None, signs["other_genome"], signs)
        rows["novelty"] = novelty_odds(log_chance_of_known(rule, evidence))
        chances = {"at_zero": signs["chance"], "at_one": signs["even"], "ceiling": WRONG_LABELS}
        weights[f"doubt{end}"] = regression(rows, f"doubt{end}", rows["right"], kind, prior, **chances)
    return Rule(kind, {key: {name: round(float(x), 3) for name, x in row.items()} for key, row in weights.items()})


def fit_rules(measured):
    """Return the rule of each kind of reference, by the tissue that was left out. None is for all tissues."""
    samples = {kind: {} for kind in KINDS}
    fitted = {}
    for left_out in (None, *sorted({trial.tissue for trial in measured})):
        found = fitted[left_out] = {}
        for kind in KINDS:
            if own := [trial for trial in measured if trial.reference_kind == kind]:
                prior = found.get("cells", Rule.shipped("cells")) if kind in ("table", "ready-made") else None
                found[kind] = fit_rule(kind, own, left_out, prior, samples[kind])
    return fitted


# ---- Judging


def judge(trial, rule):
    """Yield the figures of a trial without and with adapting."""
    adapted = trial.adapted(rule)
    plain = trial.plain(rule).with_signs({"other_tissue": adapted.signs.get("other_tissue", 0)})
    for mode, evidence in (("plain", plain), ("adapted", adapted)):
        label, proba, novelty, mixed = decide(rule, evidence)
        truth, classes = trial.labels
        about = {"mode": mode, "kind": trial.kind, "reference": rule.kind, "tissue": trial.tissue, "name": trial.name}
        figures = {"absent flagged": np.mean(novelty > 1)}
        if trial.known.any():
            figures = tasks.figures(truth, classes, classes[label], novelty, novelty > 1, proba.max(axis=1))
        yield about | figures | {"mixed": mixed.mean()}


def report(results):
    for mode, rows in results.groupby("mode", sort=False):
        rows = rows.drop(columns="mode")
        by_kind = rows.groupby(["reference", "kind"], sort=False)
        means = by_kind.mean(numeric_only=True).assign(worst=by_kind["known flagged"].max(), trials=by_kind.size())
        tasks.print_frame(f"Each tissue left out, {mode}", means.set_axis(means.index.map(": ".join)))
        if "cells" not in set(rows["reference"]):
            continue
        transfers = rows.query("kind == 'transfer' and reference == 'cells'")
        tasks.print_frame("The transfers", transfers.groupby("tissue", sort=False).mean(numeric_only=True))
        wrong = rows.query("kind == 'wrong tissue' and reference == 'cells'").set_index("name")["absent flagged"]
        print(f"\nOf {len(wrong)} queries of a wrong tissue, {np.mean(wrong > 0.5):.1%} are mostly novel.")
        blood = rows.query("kind == 'against blood'").set_index("name")
        tasks.print_frame("Blood against pancreas or brain", blood[["absent flagged"]])


def main():
    arguments = parser(__doc__, peers=False)
    arguments.add_argument("--write", action="store_true", help="replace the package's rule.json")
    arguments.add_argument("--cache", type=Path, help="keep the measured trials in this file, or read them from it")
    arguments.add_argument("--left-out", type=Path, help="write the rules that left out each tissue to this JSON file")
    arguments.add_argument("--kinds", nargs="+", choices=KINDS, default=KINDS, help="fit only these kinds' rules")
    given = arguments.parse_args()
    if "table" in given.kinds and "cells" not in given.kinds:
        arguments.error("the rule of tables takes its scales from that of cells, so fit both")
    quiet()
    warnings.simplefilter("ignore")
    print(hardware())
    if given.cache and given.cache.exists():
        measured = pickle.loads(given.cache.read_bytes())
    else:
        measured = measure_all([trial for kind in given.kinds for trial in trials.BY_KIND[kind](given.data)])
        if given.cache:
            given.cache.write_bytes(pickle.dumps(measured))
    with computing():
        fitted = fit_rules(measured)
        judged = (judge(trial, fitted[trial.tissue][trial.reference_kind]) for trial in measured)
        results = pd.DataFrame(row for rows in judged for row in rows)
    report(results)
    print("\nFalse alarms in", len(measured), "trials:", pd.DataFrame(each.alarms for each in measured).sum().to_dict())
    weights = {tissue: {kind: rule.weights for kind, rule in found.items()} for tissue, found in fitted.items()}
    if given.left_out:
        given.left_out.write_text(json.dumps(weights))
    if given.write:
        shipped = {kind: Rule.shipped(kind).weights for kind in KINDS}
        Path(rules.__file__).with_name("rule.json").write_text(json.dumps(shipped | weights[None], indent=2) + "\n")


_TRIALS = []  # Forked workers read it, so that the cells are not copied.


def _measure_one(number):
    return measure(_TRIALS[number])


def measure_all(listed):
    _TRIALS[:] = listed
    with multiprocessing.get_context("fork").Pool() as pool, computing():
        return [found for found in pool.map(_measure_one, range(len(listed)), 4) if found]


if __name__ == "__main__":
    main()

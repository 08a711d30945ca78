"""The decision rule: from the evidence on each cell to its label, confidence, novelty and the mark of a doublet.

The rule is a few logistic regressions on named signs, whose weights `benchmarks/rule.py` has fitted. Every result goes
through it: those of a query, of a fit's own cells, of its folds and of `get.explain`.
"""

import functools
import json
from collections.abc import Mapping, Sequence
from importlib import resources
from typing import Any, Literal, NamedTuple, get_args

import numpy as np
from scipy.special import expit, log_expit

from sc_droplasso._record import RecordReader, text_array

# What a reference is made of. Each kind has weights of its own, and a list of references takes those of its last kind.
Kind = Literal["cells", "table", "ready-made", "markers"]
KINDS: tuple[Kind, ...] = get_args(Kind)
# Each sign has a value for every cell, or one for the whole query.
Signs = Mapping[str, Any]


class Rule(NamedTuple):
    """For each question, the weight of each sign in the log-odds of "yes". docs/method.md lists both."""

    kind: Kind
    weights: Mapping[str, Mapping[str, float]]

    @classmethod
    def shipped(cls, kind: Kind) -> "Rule":
        return cls(kind, _shipped_weights()[kind])

    @property
    def sharpness(self) -> float:
        """The factor on the logits that the profiles give by themselves, beside what a model has calibrated."""
        return float(np.exp(self.weights["sharpness"]["intercept"]))

    def log_odds(self, question: str, signs: Signs) -> np.ndarray:
        """Answer one question for each cell."""
        weights = self.weights[question]
        terms = (weights[name] * signs[name] for name in sorted(weights) if name != "intercept")
        return sum(terms, np.asarray(weights["intercept"], np.float64))

    def reorder(self, order: np.ndarray) -> "Rule":
        return self

    def to_record(self) -> dict[str, Any]:
        """Return the stored form, a table with a row for each weight."""
        rows = [(question, *pair) for question, weights in self.weights.items() for pair in weights.items()]
        questions, signs, weights = zip(*rows, strict=True)
        table = {"questions": text_array(questions), "signs": text_array(signs), "weights": np.array(weights)}
        return {"reference_kind": self.kind, **table}

    @classmethod
    def from_record(cls, read: RecordReader) -> "Rule":
        kind = read.word("reference_kind", KINDS)
        questions = read.texts("questions")
        signs = read.texts("signs")
        known = [(question, sign) for question, weights in cls.shipped(kind).weights.items() for sign in weights]
        if len(questions) != len(signs) or sorted(zip(questions, signs, strict=True)) != sorted(known):
            raise read.damaged("signs")
        weights: dict[str, dict[str, float]] = {}
        for question, sign, weight in zip(questions, signs, read.numbers("weights", len(signs)).tolist(), strict=True):
            weights.setdefault(question, {})[sign] = weight
        return cls(kind, weights)


@functools.cache
def _shipped_weights() -> dict[Kind, dict[str, dict[str, float]]]:
    return json.loads(resources.files(__package__).joinpath("rule.json").read_text(encoding="utf-8"))


class Evidence(NamedTuple):
    """What a model has measured. Each array has a row for each cell."""

    scores: np.ndarray  # Of the DropLasso signature
    logits: np.ndarray  # A regression has no columns here.
    weights: np.ndarray  # Those that the logits give to the signature, and to the similarities of roots and logarithms
    n_genes: np.ndarray  # How many genes of the signature the cell shows
    empty: np.ndarray  # Whether there is nothing to label it by
    other_genome: np.ndarray  # The share of its counts that lie in the genes of another species
    signs: dict[str, np.ndarray]  # By name. A model without profiles has none, and adapting adds more.

    @property
    def is_adapted(self) -> bool:
        """Whether the cells have been seen together."""
        return "contrast" in self.signs

    @property
    def is_usable(self) -> np.ndarray:
        """Whether the cell counts in the verdict on the query: it is not empty, nor mostly of another species."""
        return ~self.empty & (self.other_genome <= 0.5)

    def with_signs(self, signs: Signs) -> "Evidence":
        """Return it with more signs. One value stands for all cells."""
        added = {name: np.broadcast_to(values, len(self.empty)) for name, values in signs.items()}
        return self._replace(signs=self.signs | added)

    @classmethod
    def stack(cls, parts: Sequence["Evidence"]) -> "Evidence":
        *arrays, signs = zip(*parts, strict=True)
        joined = {name: np.concatenate([each[name] for each in signs]) for name in signs[0]}
        return cls._make([*map(np.concatenate, arrays), joined])

    def take(self, rows: np.ndarray | slice) -> "Evidence":
        signs = {name: values[rows] for name, values in self.signs.items()}
        return Evidence._make([*(values[rows] for values in self[:-1]), signs])


class Decision(NamedTuple):
    """What users are told of each cell."""

    label: np.ndarray
    proba: np.ndarray  # Cells by classes
    novelty: np.ndarray  # Minus the binary logarithm of the probability that the reference has its type
    mixed: np.ndarray

    @property
    def is_novel(self) -> np.ndarray:
        """Whether the cell more likely than not belongs to no class."""
        return self.novelty > 1


def decide(rule: Rule | None, evidence: Evidence) -> Decision:
    """Apply the rule. Without signs, the probabilities are those of the logits, and no cell is flagged."""
    label = evidence.logits.argmax(axis=1)
    # scipy's softmax would look for each row's highest value again, which is slow among few classes.
    proba = evidence.logits - np.take_along_axis(evidence.logits, label[:, None], axis=1)
    np.exp(proba, out=proba)
    proba /= (proba @ np.ones(proba.shape[1]))[:, None]
    if rule is None or not evidence.signs:
        return Decision(label, proba, np.zeros(len(label)), np.zeros(len(label), bool))
    log_known = log_chance_of_known(rule, evidence)
    # The logits say which class is nearest, and not whether any is near. So some probability is spread evenly.
    question = "doubt_in_query" if evidence.is_adapted else "doubt"
    doubt = expit(rule.log_odds(question, evidence.signs | {"novelty": novelty_odds(log_known)}))[:, None]
    proba *= 1 - doubt
    proba += doubt / proba.shape[1]
    mixed = rule.log_odds("doublet", evidence.signs) > 0
    return Decision(label, proba, -log_known / np.log(2) * ~evidence.empty, mixed & ~evidence.empty)


def log_chance_of_known(rule: Rule, evidence: Evidence) -> np.ndarray:
    """Return the log-probability that no reason for novelty holds: the cell's type, its tissue or its species."""
    of_type = log_expit(-rule.log_odds("novel_in_query" if evidence.is_adapted else "novel", evidence.signs))
    # The verdict on the tissue counts only once it is reached. A mere suspicion would flag the query's noisiest cells.
    other_tissue = evidence.signs.get("other_tissue", np.zeros(1))
    of_tissue = np.where(other_tissue > 0, log_expit(-other_tissue), 0)
    return of_type + of_tissue + np.log(np.maximum(1 - evidence.other_genome, 1e-6))


def novelty_odds(log_known: np.ndarray) -> np.ndarray:
    """Return the log-odds that a cell is novel."""
    return np.log(1e-9 - np.expm1(log_known)) - log_known

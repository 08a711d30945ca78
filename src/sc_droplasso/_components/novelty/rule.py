"""The decision rule: a few logistic regressions on named signs, whose weights `benchmarks/rule.py` has fitted."""

import functools
import json
from collections.abc import Mapping
from importlib import resources
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from sc_droplasso._record import RecordReader, text_array

# What a reference is made of. Each kind tells less than the one before, and has weights of its own.
Kind = Literal["cells", "table", "markers"]
KINDS: tuple[Kind, ...] = get_args(Kind)
# Each sign has a value for every cell, or one for the whole query.
Signs = Mapping[str, Any]


class Rule(NamedTuple):
    """For each question, the weight of each sign in the log-odds of "yes". docs/method.md lists both."""

    kind: Kind
    weights: Mapping[str, Mapping[str, float]]

    @classmethod
    def shipped(cls, kind: Kind) -> "Rule":
        """Return the rule of this release."""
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
        """Return it as it is, because it serves all classes."""
        return self

    def to_record(self) -> dict[str, Any]:
        """Return the stored form, a table with a row for each weight."""
        rows = [(question, *pair) for question, weights in self.weights.items() for pair in weights.items()]
        questions, signs, weights = zip(*rows, strict=True)
        table = {"questions": text_array(questions), "signs": text_array(signs), "weights": np.array(weights)}
        return {"reference_kind": self.kind, **table}

    @classmethod
    def from_record(cls, read: RecordReader) -> "Rule":
        """Check and read the stored form."""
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

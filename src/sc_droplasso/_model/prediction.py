"""Scores for a query: check that it is on the reference's scale, then score it chunk by chunk."""

import functools

import numpy as np
from scipy import sparse

from sc_droplasso._chunks.source import Source, collect
from sc_droplasso._kernels.values import row_sums, unlogged, with_values
from sc_droplasso._model.background import Background
from sc_droplasso._model.model import Model, on_columns
from sc_droplasso._model.scaling import FEWEST_GENES_FOR_DEPTH, Scaling
from sc_droplasso._model.scoring import Linear, Scored
from sc_droplasso._model.units import IN_WORDS, Survey, Units
from sc_droplasso._report import logger, warn

_UNLOGGED = ("counts", "linear")
# How far a query's total may lie from the reference's before it is normalised afresh. Where genes were cut
# after normalising, totals differ between cell types as well, so it takes more to be sure.
_OTHER_TOTAL, _OTHER_TOTAL_AFTER_CUT = 1.5, 3.0


def score_query(model: Model, source: Source, column: np.ndarray) -> Scored:
    """Score a matrix that has the model's background gene j in `column[j]`."""
    background, head = model._background, source.head()
    plain = background.scaling(column, source.shape[1], renormalise=False, from_log=True)
    survey = Linear.empty(plain.counted).score(head).survey
    units = _units(survey, background)
    _refuse_other_units(background, units)
    renormalise = background.units == "log" and _needs_renormalising(background, units, head, plain, column)
    scaling = background.scaling(column, source.shape[1], renormalise=renormalise, from_log=units == "log")

    linear = on_columns(model, column, scaling)
    parts = collect(source, lambda rows: functools.partial(linear.score, first_row=rows.start), "Scoring")
    scored = Scored.stack(parts)
    overall = _units(scored.survey, background)
    if overall != units and not (overall in _UNLOGGED and units in _UNLOGGED):
        _refuse_other_units(background, "mixed" if units in _UNLOGGED or overall in _UNLOGGED else overall)
    if overall != background.units and background.units in _UNLOGGED:
        warn(f"The query holds {IN_WORDS[overall]}, but the reference held {IN_WORDS[background.units]}.")
    return scored


def _units(survey: Survey, background: Background) -> Units:
    return survey.units if survey.n_filled else background.units


def _refuse_other_units(background: Background, units: Units) -> None:
    if units == background.units or (units in _UNLOGGED and background.units in ("log", *_UNLOGGED)):
        return
    raise ValueError(
        f"The query holds {IN_WORDS[units]}, but the reference held {IN_WORDS[background.units]}. "
        "Point `layer` or `use_raw` at matching values, or prepare both sides in the same way."
    )


def _needs_renormalising(
    background: Background, units: Units, head: sparse.csr_array, plain: Scaling, column: np.ndarray
) -> bool:
    """Decide for a log-normalised reference, and say what will be done."""
    if units in _UNLOGGED:
        warn(
            f"The query holds {IN_WORDS[units]}, but the reference held {IN_WORDS['log']}. "
            "Each cell is normalised as the reference was, for scoring only."
        )
        return True
    if background.renormalise or len(background.genes) < FEWEST_GENES_FOR_DEPTH:
        return background.renormalise
    linear = with_values(head, unlogged(head.data))
    own, shared = row_sums(linear), row_sums(linear, plain.counted)
    expected, filled = background.linear_mean[column >= 0].sum(), shared > 0
    if not filled.any() or not expected:
        return False
    found = shared[filled].mean()
    limit = _OTHER_TOTAL if own[filled].std() < 0.02 * own[filled].mean() else _OTHER_TOTAL_AFTER_CUT
    if 1 / limit <= found / expected <= limit:
        return False
    logger.info(
        f"The query was normalised to about {found:,.0f} counts in the shared genes, the reference to "
        f"{expected:,.0f}. Each cell is normalised as the reference was, for scoring only."
    )
    return True

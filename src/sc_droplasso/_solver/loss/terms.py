"""The terms of the score, S = b + sum_g d_g a_g, in the cells of one tile.

A gene that is dropped on its own makes a term a = w x / p. The genes of a group make a single one, their sum. Term 0 is
always 0, and stands for the genes without a weight, whose masks change nothing.
"""

from typing import NamedTuple

import numpy as np

from sc_droplasso._kernels.jit import inlined
from sc_droplasso._kernels.lanes import Lanes, add_to_row, put_row, row_of


class Dropout(NamedTuple):
    """How the screened genes are dropped."""

    keep_prob: np.ndarray
    group: np.ndarray  # Numbered from 1; 0 for a gene on its own


class Terms(NamedTuple):
    """Each term is a multiple of one row of a tile. Those of the groups that have a weight come first, after term 0."""

    row: np.ndarray
    factor: np.ndarray  # In the precision of the lanes
    keep: np.ndarray
    of_gene: np.ndarray
    of_group: np.ndarray
    others: np.ndarray  # The genes whose terms are not slight. Those that are fill it from its end.
    merged: np.ndarray  # With groups, the tile of the terms themselves


class Counts(NamedTuple):
    """Most weights of a large model are so small that their terms are slight: a short series will do in all cells."""

    first_slight: int
    n_terms: int
    n_others: int


@inlined
def term_of(terms: Terms, tile: np.ndarray, term: int) -> Lanes:
    """Return a, from a tile or from `merged`."""
    return terms.factor[np.uint64(term)] * row_of(tile, terms.row[np.uint64(term)])


@inlined
def list_groups(terms: Terms, dropout: Dropout, coef: np.ndarray) -> tuple[int, bool]:
    """Return the number of terms that every tile begins with, and whether any weight can be dropped."""
    n_shared = 1
    is_random = False
    for group in dropout.group:
        terms.of_group[group] = 0
    for j, group in enumerate(dropout.group):
        is_random |= (coef[j] != 0) & (dropout.keep_prob[j] < 1)
        if group and coef[j] != 0 and not terms.of_group[group]:
            terms.of_group[group] = n_shared
            terms.keep[n_shared] = dropout.keep_prob[j]
            terms.row[n_shared] = n_shared
            terms.factor[n_shared] = 1
            n_shared += 1
    return n_shared, is_random


@inlined
def list_terms(
    terms: Terms,
    dropout: Dropout,
    coef: np.ndarray,
    n_shared: int,
    genes: np.ndarray,
    highest: np.ndarray,
    keep: float,
    slight: float,
) -> Counts:
    """Add the terms of the genes that are on their own. Those with this `keep` that never exceed `slight` go last."""
    n_terms = n_shared
    n_others = 0
    n_slight = 0
    for j in genes:  # A wild trial step overflows here, has an infinite loss, and is turned down.
        factor = coef[j] / dropout.keep_prob[j]
        is_term = (coef[j] != 0) & (dropout.group[j] == 0)
        if is_term and n_shared == 1 and dropout.keep_prob[j] == keep and abs(factor) * highest[j] < slight:
            n_slight += 1
            terms.others[-n_slight] = j
            continue
        terms.row[n_terms] = j if n_shared == 1 else np.uint32(n_terms)
        terms.factor[n_terms] = factor if n_shared == 1 else 1.0
        terms.keep[n_terms] = dropout.keep_prob[j]
        terms.others[n_others] = j
        terms.of_gene[j] = n_terms if is_term else np.int64(terms.of_group[dropout.group[j]])
        n_terms += is_term
        n_others += 1
    for k in range(n_slight):
        j = terms.others[-1 - k]
        term = n_terms + k
        terms.row[term] = j
        terms.factor[term] = coef[j] / keep
        terms.keep[term] = keep
        terms.of_gene[j] = term
    return Counts(n_terms, n_terms + n_slight, n_others)


@inlined
def merge(terms: Terms, dropout: Dropout, coef: np.ndarray, n_terms: int, tile: np.ndarray, genes: np.ndarray) -> None:
    """Fill `merged`, which stands in for the tile if any group has a weight."""
    for term in range(n_terms):
        put_row(terms.merged, term, 0.0)
    for j in genes:
        add_to_row(terms.merged, terms.of_gene[j], coef[j] / dropout.keep_prob[j] * row_of(tile, j))

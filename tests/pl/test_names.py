import itertools

import anndata as ad
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.colors import to_rgb
from support import QUICK, log_normalised, toy, with_matrix

import sc_droplasso as sdl
from sc_droplasso._colors import are_distinct, distinct_colors
from sc_droplasso.pl._layout import shortened

WORDS = st.sampled_from(["CD4-positive,", "alpha-beta", "T", "cell", "x" * 30, "1", "2"])


@given(st.lists(st.lists(WORDS, max_size=14).map(" ".join), min_size=2, max_size=12, unique=True), st.integers(1, 3))
def test_names_stay_apart_and_short(names, n_lines):
    short = shortened(names, 24, n_lines)
    assert len(set(short)) == len(names)
    assert max(map(len, short)) <= 24 * n_lines + 8


@pytest.mark.parametrize("n_lines", [1, 3])
def test_the_word_that_tells_siblings_apart_is_kept(n_lines):
    words = ["beta", "ductal", "delta"]
    names = [
        f"pancreatic islet of Langerhans resident {word} cell, adult mouse, fully differentiated" for word in words
    ]
    assert all(word in text for word, text in zip(words, shortened(names, 24, n_lines), strict=True))
    assert shortened(["B", "NK cell"], 24, n_lines) == ["B", "NK cell"]


def test_many_colours_differ():
    colors = np.array(list(map(to_rgb, distinct_colors(63))))
    assert min(np.abs(first - second).max() for first, second in itertools.combinations(colors, 2)) > 0.1
    assert len(set(distinct_colors(200))) == 200
    assert are_distinct(distinct_colors(63))
    assert not are_distinct(["red", "blue", "#fe0101"])


@pytest.mark.filterwarnings("ignore:(Most of t|T)he query")
def test_no_two_classes_look_alike_in_a_legend_or_as_parents():
    classes = [f"type {code}" for code in range(12)]
    adata = toy(120, classes=classes, fold_change=6)
    adata.uns["type_colors"] = distinct_colors(12)
    sdl.tl.fit(adata, "type", max_genes=8, **QUICK)
    for plot in (sdl.pl.cv, sdl.pl.panel):
        handles = np.ravel(plot(adata, groups=classes, show=False))[0].get_legend().legend_handles
        assert len({handle.get_color() for handle in handles}) == 13
    parents = {name: f"parent {code // 2}" for code, name in enumerate(classes)}
    sdl.tl.fit(adata, "type", **QUICK)
    halves = with_matrix(adata, log_normalised(adata.layers["counts"] + adata.layers["counts"][np.arange(120) ^ 1]))
    halves = ad.concat([adata, halves], index_unique="-")  # Doublets alone would look like another tissue.
    sdl.tl.predict(halves, adata, parents=parents, min_confidence=0.9)
    colors = list(halves.uns["droplasso_label_colors"])
    assert len(set(colors)) == len(colors) > 12 + 5

"""One page for a batch of queries, each of which has a report of its own."""

from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import quote

from sc_droplasso import __version__
from sc_droplasso._report.cells import MOSTLY
from sc_droplasso._report.markup import alarming, bullets, counted, page, percent, some, table, tag


def overview(inputs: Sequence[Mapping[str, Any]], links: Sequence[str]) -> bytes:
    """`inputs` are the entries of a summary, and `links` the relative paths of their reports."""
    failed = [f"{each['input']}: {each['error']}" for each in inputs if each["error"]]
    warned = [f"{each['input']}: {text}" for each in inputs for text in each["warnings"]]
    done = [(each, link) for each, link in zip(inputs, links, strict=True) if not each["error"]]
    novel = [each["novel_share"] for each, _ in done]
    columns: dict[str, Any] = {
        "Query": [tag("a", each["input"], href=f"./{quote(link, errors='replace')}") for each, link in done],
        "Cells": [f"{each['n_cells']:,}" for each, _ in done],
        "Genes matched": [f"{each['n_genes_matched']:,}" for each, _ in done],
        "Novel": ["" if share is None else alarming(percent(share), share > MOSTLY) for share in novel],
        "Commonest labels": [_commonest(each["label_counts"] or {}, each["n_cells"]) for each, _ in done],
    }
    opening = [tag("p", f"{len(done):,} of {counted(len(inputs), 'input')} got labels. Each name leads to its report.")]
    for title, texts in (("Failed", failed), ("Warnings", warned)):
        opening += [tag("div", tag("h2", title), bullets(texts), class_="warnings")] if texts else []
    opening.append(table(columns, numbers=("Cells", "Genes matched", "Novel")))
    return page("Annotation of a batch", f"Made with sc-droplasso {__version__}.", opening, [])


def _commonest(counts: Mapping[str, int], n_cells: int) -> str:
    return some([f"{name} ({percent(count / n_cells)})" for name, count in counts.items() if count], 3)

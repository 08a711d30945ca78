"""A report on whatever an AnnData holds: first what to know, then the evidence, last how it was made."""

import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from typing import Any

import pandas as pd
from anndata import AnnData

from sc_droplasso import __version__
from sc_droplasso._anndata import frames
from sc_droplasso._anndata.references import References
from sc_droplasso._anndata.slots import Columns, is_ours, own_entry
from sc_droplasso._anndata.stored import change_since, checksums, fitted_keys, stored_fit
from sc_droplasso._messages import listing, silently
from sc_droplasso._model.components import Components
from sc_droplasso._model.model import Model, components
from sc_droplasso._model.vocabulary import with_terms
from sc_droplasso._record import check_version
from sc_droplasso._report import cells, fit, genes, markup
from sc_droplasso._report.annotation import of_annotation
from sc_droplasso._report.cells import MOSTLY, add_samples
from sc_droplasso._report.comparison import of_comparison
from sc_droplasso._report.genes import dot_plot

_LIBRARIES = ("anndata", "scanpy", "numpy", "scipy", "numba", "scikit-learn", "pandas")


def render(
    adata: AnnData, reference: Any, groupby: str | None, key: str, *, name: str = "", warnings: Sequence[str] = ()
) -> bytes:
    """Return the file. `name` is that of the data, and `warnings` are those that it does not hold itself."""
    with silently():  # The page says what matters.
        kinds = _findings(adata, reference, groupby, key)
    every = list(kinds.values())
    warned = list(dict.fromkeys([*warnings, *(text for each in every for text in each.warnings)]))
    opening = [
        markup.tag("h2", "What was found"),
        markup.bullets(text for each in every for text in each.found),
        markup.tag("h2", "How far to trust it"),
        markup.bullets(text for each in every for text in each.trust),
        _alert("Warnings", warned) if warned else markup.tag("p", "There were no warnings."),
    ]
    sections = [*(section for each in every for section in each.sections), _provenance(kinds)]
    title = ", ".join(kinds).capitalize() + (f" of {name}" if name else "")
    return markup.page(title, f"{adata.n_obs:,} cells. Made with sc-droplasso {__version__}.", opening, sections)


def _findings(adata: AnnData, reference: Any, groupby: str | None, key: str) -> dict[str, markup.Findings]:
    obs = frames.in_memory(adata.obs)
    groupby = cells.cluster_column(obs, groupby)
    entry = own_entry(adata, key)
    if entry:
        check_version(entry, f"uns[{key!r}]")
    has_results = adata.n_obs > 0 and not {Columns.of(key).label, Columns.of(key).score}.isdisjoint(obs.columns)
    is_annotated = has_results and ("prediction" in entry or "model" not in entry)
    kinds = {}
    if is_annotated:
        record = frames.loaded(entry.get("prediction", {}))
        found = of_annotation(adata, obs, record, groupby, key)
        kinds["annotation"] = _with_reference(found, adata, reference, record, key)
        # Cell types were perhaps fitted with donors held out too, but a donor is not of one type.
        if (donors := record.get("donors", {})).get("is_their_label") and donors["key"] in obs.columns:
            add_samples(found, adata, donors["key"], key)
    if "model" in entry:
        kinds["signature"] = fit.of_fit(adata, obs if has_results and not is_annotated else None, groupby, key)
        if "donors" in entry.get("cv", {}):
            add_samples(kinds["signature"], adata, None, key)
    if Columns.of(key).comparison in adata.uns:
        kinds["comparison"] = of_comparison(adata, key)
    stored = {"annotation": entry.get("prediction"), "signature": entry}
    stored["comparison"] = adata.uns.get(Columns.of(key).comparison)
    for name, findings in kinds.items():
        findings.warnings[:0] = filter(None, [change_since(adata, stored[name] or {}, name)])
    if not kinds:
        ours = [name for name, each in adata.uns.items() if is_ours(each) and name != key]
        others = [name.removesuffix(Columns.of("").comparison) for name in ours]
        advice = "Run `tl.fit`, `tl.predict` or `tl.compare` first."
        advice = f"Pass `key`; there are results under {listing(others)}." if others else advice
        raise ValueError(f"There is nothing to report under the key {key!r}. {advice}")
    return kinds


def _with_reference(
    found: markup.Findings, adata: AnnData, reference: Any, record: Mapping[str, Any], key: str
) -> markup.Findings:
    """Add the genes behind the labels, and what cross-validation said of each fitted reference."""
    given = [] if reference is None else reference if isinstance(reference, list | tuple) else [reference]
    references = References([], None) if reference is None else References.read(reference, key)
    fitted = {place: Model(part) for place, part in enumerate(references.parts) if isinstance(part, Components)}
    read_with = record.get("read_with", {})
    # In a list, a class may go by the name that another reference has for its term.
    terms = set(record.get("terms", ())) - {""} if len(given) > 1 else ()
    named = [with_terms(components(each), dict(read_with.get("terms", ()))) for each in fitted.values()]
    classes = [name for each in named for name, term in zip(each.classes, each.terms, strict=True) if term not in terms]
    if "models" in record and not set(checksums(references.parts)) <= set(record["models"]):
        raise ValueError("`reference` is not the one that labelled these cells. Pass that one, or annotate them again.")
    if absent := [name for name in classes if name not in record.get("classes", classes)]:
        raise ValueError(
            f"`reference` is not the one that labelled these cells. Its classes {listing(absent, 4)} are absent from "
            "the prediction."
        )
    if Columns.of(key).label in adata.obs.columns:
        with_genes = [each for each in fitted.values() if components(each).signature]
        title, parts = genes.of_annotation(adata, reference, with_genes, key)
        labels = cells.Labels.of(adata, frames.in_memory(adata.obs), Columns.of(key).label)
        dots = dot_plot(adata, references, labels, read_with) if given else []
        found.sections.append(markup.Section(title, [*dots, *parts]))
    for place, model in fitted.items():
        whose = "the reference" if len(given) == 1 else f"reference {place + 1}"
        about = model.info
        scores = pd.DataFrame(about["cv"] | {"n_cells": about["n_cells"]}) if "f1" in about.get("cv", {}) else None
        if scores is not None:
            found.trust.append(f"Within {whose}, the types' mean F1 on held-out cells is {scores['f1'].mean():.2f}.")
            found.trust.extend(fit.poor_types(scores["f1"], f" even within {whose}"))
        if isinstance(source := given[place], AnnData):
            if source is not adata:
                its_key = key if key in fitted_keys(source) else fitted_keys(source)[0]
                found.sections.extend(fit.cross_validation(source, its_key, f" of {whose}"))
                found.warnings.extend(f"Of {whose}: {text}" for text in stored_fit(source, its_key).get("warnings", ()))
        elif scores is not None:
            found.sections.append(markup.Section(f"Cross-validation of {whose}", fit.scores_table(scores)))
    return found


def _provenance(kinds: Mapping[str, markup.Findings]) -> markup.Section:
    versions = [f"sc-droplasso {__version__}", f"Python {platform.python_version()}"]
    versions += [f"{each.name} {each.version}" for name in _LIBRARIES for each in metadata.distributions(name=name)]
    options = [", ".join(f"{name}={value}" for name, value in each.options.items()) for each in kinds.values()]
    parts: list[markup.Html] = [
        markup.table({"Step": [name.capitalize() for name in kinds], "Options": options}),
        markup.remark(f"This report was made with {', '.join(dict.fromkeys(versions))}."),
        markup.tag("blockquote", " ".join(each.methods for each in kinds.values())),
    ]
    return markup.Section("Versions, options and methods", parts)


def overview(inputs: Sequence[Mapping[str, Any]], links: Sequence[str]) -> bytes:
    """Return one page for a batch of queries. `inputs` are its summary's entries, and `links` lead to reports."""
    failed = [f"{each['input']}: {each['error']}" for each in inputs if each["error"]]
    warned = [f"{each['input']}: {text}" for each in inputs for text in each["warnings"]]
    done = [(each, link) for each, link in zip(inputs, links, strict=True) if not each["error"]]
    novel = [each["novel_share"] for each, _ in done]
    counts = [((each["label_counts"] or {}).items(), each["n_cells"]) for each, _ in done]
    labels = [[f"{name} ({markup.percent(n / total)})" for name, n in items if n] for items, total in counts]
    columns: dict[str, Any] = {
        "Query": [markup.tag("a", each["input"], href=link) for each, link in done],
        "Cells": [f"{each['n_cells']:,}" for each, _ in done],
        "Genes matched": [f"{each['n_genes_matched']:,}" for each, _ in done],
        "Novel": ["" if share is None else markup.alarming(markup.percent(share), share > MOSTLY) for share in novel],
        "Commonest labels": [markup.some(names, 3) for names in labels],
    }
    text = f"{len(done):,} of {markup.counted(len(inputs), 'input')} got labels. Each links to its report."
    opening = [markup.tag("p", text)]
    opening += [_alert(title, texts) for title, texts in (("Failed", failed), ("Warnings", warned)) if texts]
    opening.append(markup.table(columns, numbers=("Cells", "Genes matched", "Novel")))
    return markup.page("Annotation of a batch", f"Made with sc-droplasso {__version__}.", opening, [])


def _alert(title: str, texts: Sequence[str]) -> markup.Html:
    return markup.tag("div", markup.tag("h2", title), markup.bullets(texts), class_="warnings")

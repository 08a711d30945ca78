"""The command `predict`, for one query or a batch."""

import gc
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from sc_droplasso import tl
from sc_droplasso._anndata.results.references import References
from sc_droplasso._atomic import write_whole
from sc_droplasso._cli import writing
from sc_droplasso._cli.batch import output_stems
from sc_droplasso._cli.readers import files
from sc_droplasso._cli.readers.orientation import Clues
from sc_droplasso._cli.run import Outcome, Run
from sc_droplasso._messages import expecting_counts, listing, logger
from sc_droplasso._model.model import read_model
from sc_droplasso._text.references import read_marker_file, read_profiles
from sc_droplasso._text.tables import read_text_table


class _Shared(NamedTuple):
    """What is read once for all queries."""

    paths: list[Path]  # Of the references
    references: list[Any]  # The models and the tables
    markers: Sequence[Path]  # The query's genes tell which column of these has the genes.
    mapped: list[str]
    clues: Clues
    key: str


def predict(
    run: Run,
    output: Path | None = None,
    output_dir: Path | None = None,
    report: Path | None = None,
    model: Sequence[Path] = (),
    profiles: Sequence[Path] = (),
    markers: Sequence[Path] = (),
    key_added: str = "droplasso",
    **options: Any,
) -> None:
    """Annotate each query, and save its new columns or an annotated copy."""
    queries = [outcome.input for outcome in run.outcomes]
    paths = [*model, *profiles, *markers]
    inputs = [*queries, *paths, *(options[name] for name in ("gene_map", "parents") if name in options)]
    stems = [] if output_dir is None else output_stems(queries)
    if output_dir is not None:
        writing.make_folder(output_dir, inputs)
    writing.check_extras(run, report, inputs)
    if len(set(paths)) < len(paths):
        raise ValueError(f"A reference is named twice: {listing(paths)}.")
    outputs = [output] if output is not None else [Path(output_dir or "", f"{stem}.csv") for stem in stems]
    reports = [report] * len(queries)
    if report is not None and len(queries) > 1:
        reports = [path.with_suffix(".html") for path in outputs]
        if report.resolve() in {path.resolve() for path in reports if path}:
            raise ValueError(f"`--report` {str(report)!r} is also the report of one query. Choose another name.")
    if output is not None:
        writing.check_output(output, inputs, (*writing.TABLES, ".h5ad"))

    tables = (pd.DataFrame(values, rows, columns) for rows, columns, values in map(read_profiles, profiles))
    references: list[Any] = [*map(read_model, model), *tables]
    mapped = [name for row in read_text_table(options["gene_map"]) for name in row] if "gene_map" in options else []
    genes = [name for path in markers for item in read_marker_file(path, ()).items() for name in (item[0], *item[1])]
    genes += [gene for each in references for gene in References.read(each, key_added).possible_genes]
    shared = _Shared(paths, references, markers, mapped, Clues(genes=[*genes, *mapped]), key_added)
    for number, (outcome, table, page) in enumerate(zip(run.outcomes, outputs, reports, strict=True), 1):
        if number > 1:
            gc.collect()  # The last AnnData refers to itself, and so outlives its use.
        if len(queries) > 1:
            logger.info(f"Query {number:,} of {len(queries):,}: {outcome.input}")
        with run.attempt(outcome):
            writing.check_output(table, inputs, (*writing.TABLES, ".h5ad"))
            _annotate(run, outcome, shared, table, page, dict(options))
    if len(queries) > 1:
        _sum_up(run, report, reports)


def _annotate(
    run: Run, outcome: Outcome, shared: _Shared, output: Path, report: Path | None, options: dict[str, Any]
) -> None:
    key = shared.key
    modality = options.get("modality")
    matrix = {name: options[name] for name in ("layer", "use_raw") if name in options}
    groupby = options.pop("groupby", options.get("vote_by"))
    adata = files.read_for_command(
        outcome.input, options, shared.clues, [options.get("vote_by"), groupby], report is not None
    )
    genes = [*map(str, adata.var_names), *shared.mapped]
    references = [*shared.references, *(read_marker_file(path, genes) for path in shared.markers)]
    reference = references if len(references) > 1 else references[0]
    with expecting_counts():
        tl.predict(adata, reference, key_added=key, **options)
    if len(references) > 1:
        adata.obs[f"{key}_reference"] = adata.obs[f"{key}_reference"].cat.rename_categories(
            list(map(str, shared.paths))
        )
    record = adata.uns[key]["prediction"]
    record["options"] |= matrix
    outcome.facts |= writing.facts(adata, key, f"{key}_label") | {"n_genes_matched": record["n_genes_matched"]}
    with writing.results(run, outcome, output, report, adata, reference, groupby, key):
        record["read_with"] |= matrix  # It was X for the call, but is not in the output.
        if output.suffix.lower() == ".h5ad":
            writing.write_annotated(outcome.input, adata, key, output, modality, as_read=not matrix)
        else:
            columns = list(adata.uns[key]["obs_columns"])
            writing.write_table(adata.obs[columns].rename_axis("cell").reset_index(), output)


def _sum_up(run: Run, report: Path | None, reports: Sequence[Path | None]) -> None:
    n_done = sum(outcome.error is None for outcome in run.outcomes)
    logger.info(f"Annotated {n_done:,} of {len(run.outcomes):,} queries.")
    if report is not None:
        from sc_droplasso._report.overview import overview

        links = [Path(os.path.relpath(path or "", report.parent)).as_posix() for path in reports]
        with run.attempt():  # Its failure would be no query's.
            write_whole(report, overview([outcome.entry() for outcome in run.outcomes], links))

"""What each command does."""

import gc
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np
from anndata import AnnData

from sc_droplasso import datasets, get, tl
from sc_droplasso._anndata.references import References
from sc_droplasso._anndata.slots import Columns
from sc_droplasso._anndata.training import FitOptions
from sc_droplasso._arrays.droplasso_path import droplasso_path
from sc_droplasso._atomic import write_whole
from sc_droplasso._cli import writing
from sc_droplasso._cli.main import Outcome, Run
from sc_droplasso._cli.reading import LabelTable, read_for_command
from sc_droplasso._io.count_table import Clues
from sc_droplasso._io.tables import read_text_table
from sc_droplasso._io.text import Numbers
from sc_droplasso._kernels import jit
from sc_droplasso._kernels.csr import as_csr
from sc_droplasso._messages import expecting_counts, listing, logger, progress, silently
from sc_droplasso._model.markers import markers_first, ranking
from sc_droplasso._model.model import components, read_model
from sc_droplasso._record import check_storable
from sc_droplasso._solver.problem import Design
from sc_droplasso._solver.settings import ExactSolver, SGDSolver
from sc_droplasso._solver.tiles import Tiles
from sc_droplasso.tl._fit import run_fit

_ENDING = re.compile(r"(?<=.)(\.(h5ad|h5mu|h5|hdf5|loom|zarr|mtx|csv|tsv|txt|tab))?(\.gz)?$", re.IGNORECASE)


def fit(
    run: Run,
    key: str,
    output: Path,
    labels: Path | None = None,
    report: Path | None = None,
    description: str = "",
    **options: Any,
) -> None:
    (outcome,) = run.outcomes
    inputs = [outcome.input] if labels is None else [outcome.input, labels]
    writing.check_extras(run, report, inputs)
    writing.check_output(output, inputs, None)
    if output.resolve() in {path.resolve() for path in (report, run.summary) if path}:
        raise ValueError(f"The model file {str(output)!r} is also named as the report or the summary.")
    check_storable([description], "`description`")
    names = [options.get("cv_groups"), options.get("batch_key")]
    names += [options["terms"]] if "terms" in options and not Path(options["terms"]).is_file() else []
    adata, key = _read_labelled(outcome.input, labels, key, names, options.get("family"), options, report is not None)
    run_fit(adata, FitOptions(key=key, **options), normalise=True)
    model = get.model(adata)
    outcome.facts |= {"n_cells": adata.uns["droplasso"]["n_cells"], "n_signature_genes": len(model.genes)}
    counts = model.info["n_cells"] if model.family == "binomial" else None
    outcome.facts |= {"label_counts": counts, "cv": model.info["cv"]}
    with writing.results(run, outcome, output, report, adata):
        model.write(output, description=description)


def signature(_: Run, model: Path, output: Path, by: str = "contribution") -> None:
    """Save a model's weights as a table, or each class's up-regulated genes as a gene set."""
    writing.check_output(output, [model], (*writing.TABLES, ".gmt"))
    fitted = read_model(model)
    table = get.signature(fitted)
    if ranking(components(fitted), by) == "contribution":
        table = table.iloc[markers_first(table["coefficient"], table["contribution"], table["group"].factorize()[0])]
    if output.suffix.lower() == ".gmt":
        up = table[table["coefficient"] > 0].groupby("group", sort=False)["gene"]
        writing.write_gmt({name: genes.tolist() for name, genes in up}, "sc-droplasso: positive weights", output)
    else:
        writing.write_table(table, output)


def references(_: Run, tissue: str | None = None, output: Path | None = None, source: str | None = None) -> None:
    """List the ready-made references or the types of one, or save it."""
    table = datasets.references().set_index("tissue")
    if tissue is None:
        print(table.assign(types=table["types"].map(len))[["types", "species", "download_mb"]].to_string())
        print(f"From {table['citation'].iloc[0]} ({table['licence'].iloc[0]})")
    elif output is None and tissue in table.index:
        print(*table.loc[tissue, "types"], sep="\n")
    elif output is None:
        print(*datasets.reference(tissue, source=source).classes, sep="\n")
    else:
        writing.check_output(output, [], None)
        datasets.reference(tissue, source=source).write(output)


def compare(
    run: Run,
    key: str,
    output: Path,
    labels: Path | None = None,
    genes: Path | None = None,
    all_genes: Path | None = None,
    composition: Path | None = None,
    report: Path | None = None,
    **options: Any,
) -> None:
    """Compare conditions, and save a row for each cell type."""
    (outcome,) = run.outcomes
    inputs = [outcome.input] if labels is None else [outcome.input, labels]
    writing.check_extras(run, report, inputs)
    outputs = [path for path in (output, genes, all_genes, composition) if path is not None]
    for path in outputs:
        writing.check_output(path, inputs, writing.TABLES)
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise ValueError("Two of `--output`, `--genes`, `--all-genes` and `--composition` name the same file.")
    if composition is not None and "groupby" not in options:
        raise ValueError("`--composition` needs the cell types. Name their column with `groupby`.")
    names = [options["sample_key"], options.get("groupby")]
    family = "binomial" if "conditions" in options else None
    adata, key = _read_labelled(outcome.input, labels, key, names, family, options, report is not None)
    tl.compare(adata, key, **options)
    table = get.comparison(adata)
    outcome.facts |= {"n_cells": int(table["n_cells"].sum()), "label_counts": table["n_cells"].to_dict()}
    kinds: dict[Any, Any] = {genes: {"per": "gene"}, all_genes: {"per": "gene", "all_genes": True}}
    kinds[composition] = {"per": "composition"}
    tables = {path: get.comparison(adata, **kind) for path, kind in kinds.items() if path is not None}
    tables[output] = table.assign(genes=table["genes"].map(";".join)).reset_index()
    with writing.results(run, outcome, output, report, adata):
        for path, each in tables.items():
            writing.write_table(each, path)


def _read_labelled(
    path: Path,
    labels: Path | None,
    key: str,
    names: list[str | None],
    family: str | None,
    options: dict[str, Any],
    with_embeddings: bool,
) -> tuple[AnnData, str]:
    """Read cells with the column `key`, as it is spelt there, and the columns `names`."""
    table = None if labels is None else LabelTable(labels, key)
    clues = Clues(key=key) if table is None else Clues(cells=table.possible_cells())
    covariates = options.get("covariates", [])
    columns = [key, *names, *covariates, options.get("mask_obs")]
    adata = read_for_command(path, options, clues, columns, with_embeddings)
    if table is not None:
        key = table.key
        adata.obs = table.join(adata.obs, key, family, names, options.get("mask_obs"), covariates)
    elif adata.obs.columns.empty:
        raise ValueError(f"{str(path)!r} holds no labels. Pass them in a table, with `--labels FILE`.")
    return adata, key


def fill_cache() -> None:
    """Compile what the cache lacks. Fail if it cannot be kept, since nothing else would show that in an image."""
    logger.info("Compiling what is not in the cache. That takes up to a minute or two.")
    with silently(), progress(2, "Compiling", "types") as bar:
        for dtype in (np.float32, np.float64):
            _call_every_kernel(dtype)
            bar.update()
    if jit.compiler is None:  # Stock numba does not tell whether it has saved the code.
        return
    folders = jit.compiler.folders()
    if jit.compiler.unsaved:
        raise OSError(
            f"The compiled code cannot be saved in {listing(folders)}. Point NUMBA_CACHE_DIR at a folder that "
            "can be written, and has room."
        )
    used = [folder for folder in folders if any(folder.glob("*.nbc"))]
    logger.info(f"The cache is complete for this processor. It is in {listing(used)}.")


def _call_every_kernel(dtype: type) -> None:
    rng = np.random.default_rng(0)
    types = np.arange(150) % 3
    counts = rng.poisson(rng.gamma(0.5, 4, (3, 400))[types])
    matrix = as_csr(np.log1p(counts * (1e4 / counts.sum(axis=1, keepdims=True))).astype(dtype))
    cells = AnnData(matrix, obs={"type": np.array(["a", "b", "c"])[types]})
    groups = np.arange(cells.n_vars) // 4
    for tol in (1e-4, 1e-7):  # The solver works in float32, and then in float64.
        for most in (None, 60):  # With all cells in memory, and in chunks
            solver = ExactSolver(tol=tol, max_cells=most)
            tl.fit(cells, "type", solver=solver, alphas=4, cv=2, dropout_groups=groups, n_jobs=1)
        droplasso_path(matrix, types == 0, alphas=3, tol=100 * tol)
    tl.predict(cells.copy(), cells, adapt=True, n_jobs=1)
    tl.fit(cells, "type", solver=SGDSolver(n_passes=1), alpha=0.1, n_jobs=1)

    # Only a large matrix, or a text file, would reach these kernels.
    for precision in (np.float32, np.float64):
        Tiles.of(Design.of(matrix), np.arange(3), np.arange(3), precision, most_values=0)
        Numbers("", ",").parse(0, "1", ",", np.empty(1, precision))


class _Shared(NamedTuple):
    """What is read once for all queries."""

    names: list[str]  # Of the references
    references: list[Any]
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
    tissue: Sequence[str] = (),
    source: str | None = None,
    key_added: str = "droplasso",
    **options: Any,
) -> None:
    """Annotate each query, and save its new columns or an annotated copy."""
    queries = [outcome.input for outcome in run.outcomes]
    paths = [*model, *profiles, *markers]
    inputs = [*queries, *paths, *(options[name] for name in ("gene_map", "parents", "terms") if name in options)]
    if run.summary is not None and run.summary.exists():  # A refusal must replace the last run's summary.
        writing.check_extras(run, None, inputs)
    stems = [] if output_dir is None else output_stems(queries)
    if output_dir is not None:
        writing.make_folder(output_dir, inputs)
    writing.check_extras(run, report, inputs)
    names = [*map(str, paths), *tissue]
    if len(set(names)) < len(names):
        raise ValueError(f"A reference is named twice: {listing(names)}.")
    outputs = [output] if output is not None else [Path(output_dir or "", f"{stem}.csv") for stem in stems]
    reports = [report] * len(queries)
    if report is not None and len(queries) > 1:
        reports = [path.with_suffix(".html") for path in outputs]
        if report.resolve() in {path.resolve() for path in reports if path}:
            raise ValueError(f"`--report` {str(report)!r} is also the report of one query. Choose another name.")
    if output is not None:
        writing.check_output(output, inputs, (*writing.TABLES, ".h5ad"))

    references: list[Any] = [*map(read_model, model), *profiles, *markers]
    references += [datasets.reference(name, source=source) for name in tissue]
    mapped = [name for row in read_text_table(options["gene_map"]) for name in row] if "gene_map" in options else []
    genes = [gene for each in references for gene in References.read(each, key_added).possible_genes]
    shared = _Shared(names, references, Clues(genes=[*genes, *mapped]), key_added)
    for number, (outcome, table, page) in enumerate(zip(run.outcomes, outputs, reports, strict=True), 1):
        if number > 1:
            gc.collect()  # The last AnnData refers to itself, and so outlives its use.
        if len(queries) > 1:
            logger.info(f"Query {number:,} of {len(queries):,}: {outcome.input}")
        with run.attempt(outcome):
            writing.check_output(table, inputs, (*writing.TABLES, ".h5ad"))
            _annotate(run, outcome, shared, table, page, dict(options))
    if len(queries) == 1:
        return
    logger.info(f"Annotated {sum(outcome.error is None for outcome in run.outcomes):,} of {len(queries):,} queries.")
    if report is not None:
        from sc_droplasso._report.assemble import overview

        links = [_link(path, report) for path in reports if path]
        with run.attempt():  # An error here belongs to no query.
            write_whole(report, overview([outcome.entry() for outcome in run.outcomes], links))


def _link(path: Path, page: Path) -> str:
    try:
        return f"./{quote(Path(os.path.relpath(path, page.parent)).as_posix(), errors='replace')}"
    except ValueError:  # On Windows no relative path leads to another drive.
        return path.absolute().as_uri()


def _annotate(
    run: Run, outcome: Outcome, shared: _Shared, output: Path, report: Path | None, options: dict[str, Any]
) -> None:
    key = shared.key
    modality = options.get("modality")
    matrix = {name: options[name] for name in ("layer", "use_raw") if name in options}
    groupby = options.pop("groupby", options.get("vote_by"))
    columns = [options.get("vote_by"), groupby]
    adata = read_for_command(outcome.input, options, shared.clues, columns, report is not None)
    references = shared.references
    reference = references if len(references) > 1 else references[0]
    with expecting_counts():
        tl.predict(adata, reference, key_added=key, **options)
    if len(references) > 1:
        column = Columns.of(key).reference
        adata.obs[column] = adata.obs[column].cat.rename_categories(shared.names)
    record = adata.uns[key]["prediction"]
    record["options"] |= matrix
    labels, novel = (adata.obs.get(name) for name in (Columns.of(key).label, Columns.of(key).novel))
    outcome.facts |= {
        "n_cells": adata.n_obs,
        "n_genes_matched": record["n_genes_matched"],
        "label_counts": None if labels is None else {str(name): int(n) for name, n in labels.value_counts().items()},
        "novel_share": None if novel is None else float(novel.mean()),
    }
    with writing.results(run, outcome, output, report, adata, reference, groupby, key):
        record["read_with"] |= matrix  # It was X for the call, but is not in the output.
        if output.suffix.lower() == ".h5ad":
            writing.write_annotated(outcome.input, adata, key, output, modality, as_read=not matrix)
        else:
            columns = list(adata.uns[key]["obs_columns"])
            writing.write_table(adata.obs[columns].rename_axis("cell").reset_index(), output)


def output_stems(queries: Sequence[Path]) -> list[str]:
    """Return a name for each query that no other has, even on a disk that ignores case.

    It is the stem. Queries that share one get the folders in which they differ before it, and then their endings.
    """
    paths = [Path(os.path.abspath(query)) for query in queries]  # noqa: PTH100 (Workflow managers name links.)
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise ValueError(f"A query is named twice: {listing(twice)}.")
    plain = [_ENDING.sub("", path.name, count=1) for path in paths]
    # Any other ending is cut from a file's name. A folder's name may have a dot in it and no ending.
    plain = [p.stem if stem == p.name and not p.is_dir() else stem for p, stem in zip(paths, plain, strict=True)]
    stems = list(plain)
    for rivals in _clashes(stems):
        folders = [paths[place].parent.parts[1:] for place in rivals]
        shared = set.intersection(*map(set, folders))
        for place, own in zip(rivals, folders, strict=True):
            stems[place] = "_".join([*(part for part in own if part not in shared), stems[place]])
    for rivals in _clashes(stems):
        for place in rivals:
            stems[place] += paths[place].name.removeprefix(plain[place]).replace(".", "_")
    if clashes := _clashes(stems):
        named = listing(queries[place] for place in clashes[0])
        raise ValueError(f"These queries would get the same output: {named}. Rename one, or run them apart.")
    if stems != plain:
        logger.info("Some queries share a stem, so their outputs are named after their folders or endings too.")
    return stems


def _clashes(stems: Sequence[str]) -> list[list[int]]:
    places: dict[str, list[int]] = {}
    for place, stem in enumerate(stems):
        places.setdefault(unicodedata.normalize("NFC", stem).casefold(), []).append(place)
    return [each for each in places.values() if len(each) > 1]


COMMANDS: dict[str, Callable[..., None]] = {
    "fit": fit,
    "predict": predict,
    "compare": compare,
    "signature": signature,
    "references": references,
    "compile": lambda _: fill_cache(),
}

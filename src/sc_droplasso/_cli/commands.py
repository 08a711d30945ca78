"""What each command does."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from anndata import AnnData

from sc_droplasso import get, tl
from sc_droplasso._cli import writing
from sc_droplasso._cli.compiling import fill_cache
from sc_droplasso._cli.predicting import predict
from sc_droplasso._cli.readers import files
from sc_droplasso._cli.readers.label_table import LabelTable
from sc_droplasso._cli.readers.orientation import Clues
from sc_droplasso._cli.run import Run
from sc_droplasso._model.markers import markers_first, ranking
from sc_droplasso._model.model import components, read_model
from sc_droplasso._record import check_storable
from sc_droplasso.tl._fit import fit_arguments, run_fit


def fit(
    run: Run,
    key: str,
    output: Path,
    labels: Path | None = None,
    report: Path | None = None,
    description: str = "",
    **options: Any,
) -> None:
    """Fit, and save the model."""
    (outcome,) = run.outcomes
    inputs = [outcome.input] if labels is None else [outcome.input, labels]
    writing.check_extras(run, report, inputs)
    writing.check_output(output, inputs, None)
    if output.resolve() in {path.resolve() for path in (report, run.summary) if path}:
        raise ValueError(f"The model file {str(output)!r} is also named as the report or the summary.")
    check_storable([description], "`description`")
    names = [options.get("cv_groups"), options.get("batch_key")]
    adata, key = _read_labelled(outcome.input, labels, key, names, options.get("family"), options, report is not None)
    run_fit(adata, fit_arguments(key=key, **options), normalise=True)
    model = get.model(adata)
    outcome.facts |= {"n_cells": adata.uns["droplasso"]["n_cells"], "n_signature_genes": len(model.genes)}
    outcome.facts |= {
        "label_counts": model.info["n_cells"] if model.family == "binomial" else None,
        "cv": model.info["cv"],
    }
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


def compare(
    run: Run,
    key: str,
    output: Path,
    labels: Path | None = None,
    genes: Path | None = None,
    report: Path | None = None,
    **options: Any,
) -> None:
    """Compare two conditions, and save a row for each cell type."""
    (outcome,) = run.outcomes
    inputs = [outcome.input] if labels is None else [outcome.input, labels]
    writing.check_extras(run, report, inputs)
    writing.check_output(output, inputs, writing.TABLES)
    if genes is not None:
        writing.check_output(genes, inputs, writing.TABLES)
        if genes.resolve() == output.resolve():
            raise ValueError("`--genes` and `--output` name the same file. Choose two.")
    names = [options["sample_key"], options.get("groupby")]
    adata, key = _read_labelled(outcome.input, labels, key, names, "binomial", options, report is not None)
    tl.compare(adata, key, **options)
    table = get.comparison(adata)
    outcome.facts |= {"n_cells": int(table["n_cells"].sum()), "label_counts": table["n_cells"].to_dict()}
    with writing.results(run, outcome, output, report, adata):
        if genes is not None:
            writing.write_table(get.comparison(adata, per="gene"), genes)
        writing.write_table(table.assign(genes=table["genes"].map(";".join)).reset_index(), output)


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
    adata = files.read_for_command(path, options, clues, [key, *names, options.get("mask_obs")], with_embeddings)
    if table is not None:
        key = table.key
        adata.obs = table.join(adata.obs, key, family, names, options.get("mask_obs"))
    elif adata.obs.columns.empty:
        raise ValueError(f"{str(path)!r} holds no labels. Pass them in a table, with `--labels FILE`.")
    return adata, key


COMMANDS: dict[str, Callable[..., None]] = {
    "fit": fit,
    "predict": predict,
    "compare": compare,
    "signature": signature,
    "compile": lambda _: fill_cache(),
}

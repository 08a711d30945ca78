"""What each command does."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData

from sc_droplasso import get, tl
from sc_droplasso._anndata.results.references import References
from sc_droplasso._cli import writing
from sc_droplasso._cli.compiling import fill_cache
from sc_droplasso._cli.readers import files
from sc_droplasso._cli.readers.label_table import LabelTable
from sc_droplasso._cli.readers.orientation import Clues
from sc_droplasso._messages import listing
from sc_droplasso._model.markers import markers_first, ranking
from sc_droplasso._model.model import components, read_model
from sc_droplasso._record import check_storable
from sc_droplasso._text.references import read_marker_file, read_profiles
from sc_droplasso._text.tables import read_text_table
from sc_droplasso.tl._fit import fit_arguments, run_fit


def fit(
    reference: Path, key: str, output: Path, labels: Path | None = None, description: str = "", **options: Any
) -> None:
    """Fit, and save the model."""
    writing.check_output(output, [reference] if labels is None else [reference, labels], None)
    check_storable([description], "`description`")
    adata, key = _read_labelled(
        reference, labels, key, [options.get("cv_groups"), options.get("batch_key")], options.get("family"), options
    )
    run_fit(adata, fit_arguments(key=key, **options), normalise=True)
    get.model(adata).write(output, description=description)


def predict(
    query: Path,
    output: Path,
    model: Sequence[Path] = (),
    profiles: Sequence[Path] = (),
    markers: Sequence[Path] = (),
    key_added: str = "droplasso",
    **options: Any,
) -> None:
    """Annotate, and save the new columns or an annotated copy."""
    paths = [*model, *profiles, *markers]
    if len(set(paths)) < len(paths):
        raise ValueError(f"A reference is named twice: {listing(paths)}.")
    writing.check_output(
        output,
        [query, *paths, *(options[name] for name in ("gene_map", "parents") if name in options)],
        (*writing.TABLES, ".h5ad"),
    )
    tables = (pd.DataFrame(values, rows, columns) for rows, columns, values in map(read_profiles, profiles))
    references: list[Any] = [*map(read_model, model), *tables]
    modality = options.get("modality")
    mapped = [name for row in read_text_table(options["gene_map"]) for name in row] if "gene_map" in options else []
    matrix = {name: options[name] for name in ("layer", "use_raw") if name in options}
    clues = [name for path in markers for item in read_marker_file(path, ()).items() for name in (item[0], *item[1])]
    clues += [gene for each in references for gene in References.read(each, key_added).possible_genes]
    adata = _read(query, options, Clues(genes=[*clues, *mapped]), [options.get("vote_by")])
    references += [read_marker_file(path, [*map(str, adata.var_names), *mapped]) for path in markers]
    tl.predict(adata, references if len(references) > 1 else references[0], key_added=key_added, **options)
    if len(references) > 1:
        column = f"{key_added}_reference"
        adata.obs[column] = adata.obs[column].cat.rename_categories(list(map(str, paths)))
    adata.uns[key_added]["prediction"]["read_with"] |= matrix  # It was X for the call, but is not in the output.
    if output.suffix.lower() == ".h5ad":
        writing.write_annotated(query, adata, key_added, output, modality, as_read=not matrix)
    else:
        columns = list(adata.uns[key_added]["obs_columns"])
        writing.write_table(adata.obs[columns].rename_axis("cell").reset_index(), output)


def signature(model: Path, output: Path, by: str = "contribution") -> None:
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
    cells: Path, key: str, output: Path, labels: Path | None = None, genes: Path | None = None, **options: Any
) -> None:
    """Compare two conditions, and save a row for each cell type."""
    inputs = [cells] if labels is None else [cells, labels]
    writing.check_output(output, inputs, writing.TABLES)
    if genes is not None:
        writing.check_output(genes, inputs, writing.TABLES)
        if genes.resolve() == output.resolve():
            raise ValueError("`--genes` and `--output` name the same file. Choose two.")
    names = [options["sample_key"], options.get("groupby")]
    adata, key = _read_labelled(cells, labels, key, names, "binomial", options)
    tl.compare(adata, key, **options)
    table = get.comparison(adata)
    if genes is not None:
        writing.write_table(get.comparison(adata, per="gene"), genes)
    writing.write_table(table.assign(genes=table["genes"].map(";".join)).reset_index(), output)


def compile() -> None:
    """Fill the cache of kernels."""
    fill_cache()


def _read_labelled(
    path: Path, labels: Path | None, key: str, names: list[str | None], family: str | None, options: dict[str, Any]
) -> tuple[AnnData, str]:
    """Read cells with the column `key`, as it is spelt there, and the columns `names`."""
    table = None if labels is None else LabelTable(labels, key)
    clues = Clues(key=key) if table is None else Clues(cells=table.possible_cells())
    adata = _read(path, options, clues, [key, *names, options.get("mask_obs")])
    if table is not None:
        key = table.key
        adata.obs = table.join(adata.obs, key, family, names, options.get("mask_obs"))
    elif adata.obs.columns.empty:
        raise ValueError(f"{str(path)!r} holds no labels. Pass them in a table, with `--labels FILE`.")
    return adata, key


def _read(path: Path, options: dict[str, Any], clues: Clues, columns: list[str | None]) -> AnnData:
    """Read the cells, and take the options that only reading needs out of `options`."""
    return files.read_cells(
        path,
        options.pop("layer", None),
        options.pop("use_raw", False),
        options.get("counts_layer"),
        modality=options.pop("modality", None),
        clues=dataclasses.replace(clues, genes_in=options.pop("genes_in", None)),
        columns=list(filter(None, columns)),
    )

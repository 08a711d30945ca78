"""Outputs that are atomic, never replace an input, and keep text as text."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import anndata as ad
import h5py
import pandas as pd
from anndata import AnnData

from sc_droplasso._atomic import check_writable, replacing
from sc_droplasso._cli import reading

TABLES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
# What a spreadsheet would run as a formula. A signed number is no formula.
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)(\s*[=+\-@]|[\t\r])")


def check_output(output: Path, inputs: Sequence[Path], endings: Sequence[str] | None) -> None:
    """Refuse an output before any work is done."""
    target = check_writable(output)
    for source in filter(Path.exists, inputs):
        # A new file may go into Cell Ranger's folder, but not into a zarr store.
        inside = source.resolve() in target.parents and (_is_cell_ranger_file(target) or reading.is_anndata(source))
        if inside or (target.exists() and target.samefile(source)):
            raise ValueError(
                f"The output {str(output)!r} would overwrite the input {str(source)!r}. Choose another name."
            )
    if endings is None and output.suffix.lower() == ".h5ad":
        raise ValueError(f"The output is a model file, not an AnnData: {str(output)!r} should end in .h5.")
    if endings is not None and not output.name.lower().endswith(tuple(endings)):
        raise ValueError(f"The output {str(output)!r} must end in one of {', '.join(endings)}.")


def _is_cell_ranger_file(path: Path) -> bool:
    return path.name.removesuffix(".gz") in ("barcodes.tsv", "features.tsv", "genes.tsv", "matrix.mtx")


def write_table(table: pd.DataFrame, output: Path) -> None:
    """Write UTF-8, with an apostrophe before text that would be taken for a formula."""
    texts = {
        name: values.astype(object).map(_as_text) for name, values in table.items() if values.dtype.kind not in "iuf"
    }
    separator = "\t" if output.name.lower().removesuffix(".gz").endswith(".tsv") else ","
    with replacing(output) as temporary:
        table.assign(**texts).rename(columns=_as_text).to_csv(
            temporary, sep=separator, index=False, float_format="%.7g"
        )


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_annotated(query: Path, annotated: AnnData, key: str, output: Path) -> None:
    """Write the query as it was read, with the annotation added."""
    proba = f"{key}_proba"
    with replacing(output) as temporary:
        if query.is_dir() or not reading.has_plain_layout(query):
            whole = reading.read_whole(query)
            whole.obs, whole.uns = annotated.obs, annotated.uns
            whole.obsm = {name: value for name, value in whole.obsm.items() if name != proba} | dict(annotated.obsm)
            whole.write_h5ad(temporary)
            return
        shutil.copyfile(query, temporary)  # Nothing but the annotation passes through memory.
        with h5py.File(temporary, "r+") as file:
            del file["obs"], file["uns"]
            file["obsm"].pop(proba, None)
            ad.io.write_elem(file, "obs", annotated.obs)
            ad.io.write_elem(file, "uns", dict(annotated.uns))
            if proba in annotated.obsm:
                ad.io.write_elem(file["obsm"], proba, annotated.obsm[proba])

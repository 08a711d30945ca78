"""Outputs that are atomic, never replace an input, and keep text as text."""

import gzip
import re
import shutil
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path

import anndata as ad
import h5py
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata.ownership import layout_key
from sc_droplasso._atomic import check_writable, replacing
from sc_droplasso._cli import matrix_folder, reading, stores

TABLES = (".csv", ".tsv", ".csv.gz", ".tsv.gz")
# What a spreadsheet would run as a formula. A signed number is no formula.
_FORMULA = re.compile(r"(?![+-]\d+(\.\d+)?\Z)(\s*[=+\-@]|[\t\r])")


def check_output(output: Path, inputs: Sequence[Path], endings: Sequence[str] | None) -> None:
    """Refuse an output before any work is done."""
    target = check_writable(output)
    for source in filter(Path.exists, inputs):
        # A new file may go into a matrix folder, but not into a zarr store.
        inside = stores.is_store(source) and source.resolve() in target.parents
        if source.is_dir() or matrix_folder.is_matrix_file(source):
            folder = source if source.is_dir() else source.parent
            inside |= folder.resolve() == target.parent and matrix_folder.is_member(target)
        if inside or (target.exists() and target.samefile(source)):
            raise ValueError(
                f"The output {str(output)!r} would overwrite the input {str(source)!r}. Choose another name."
            )
    if endings is None and output.suffix.lower() == ".h5ad":
        raise ValueError(f"The output is a model file, not an AnnData: {str(output)!r} should end in .h5.")
    if endings is not None and not output.name.lower().endswith(tuple(endings)):
        raise ValueError(f"The output {str(output)!r} must end in one of {', '.join(endings)}.")


def write_table(table: pd.DataFrame, output: Path) -> None:
    """Write UTF-8, with an apostrophe before text that would be taken for a formula."""
    texts = {
        name: values.astype(object).map(_as_text) for name, values in table.items() if values.dtype.kind not in "iuf"
    }
    name = output.name.lower()
    separator = "\t" if name.removesuffix(".gz").endswith(".tsv") else ","
    with (
        replacing(output) as temporary,
        temporary.open("wb") as file,
        # Without a name and a time in the header, the same table gives the same bytes.
        gzip.GzipFile("", "wb", fileobj=file, mtime=0) if name.endswith(".gz") else nullcontext(file) as stream,
    ):
        table.assign(**texts).rename(columns=_as_text).to_csv(stream, sep=separator, index=False, float_format="%.7g")


def write_gmt(sets: Mapping[str, Sequence[str]], description: str, output: Path) -> None:
    """Write a line for each set. The format has no quoting, so a tab or line break in a name becomes a space."""
    rows = ([re.sub(r"[\t\r\n]", " ", field) for field in (name, description, *genes)] for name, genes in sets.items())
    with replacing(output) as temporary:
        temporary.write_bytes("".join("\t".join(str(_as_text(field)) for field in row) + "\n" for row in rows).encode())


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_annotated(query: Path, annotated: AnnData, key: str, output: Path, modality: str | None = None) -> None:
    """Write the query as it was read, with the annotation added."""
    kind, ours = reading.kind_of(query), (f"{key}_proba", layout_key(key))
    # anndata 0.12 reads the nullable strings that pandas 3 writes, but must be told to write them again.
    with replacing(output) as temporary, ad.settings.override(allow_write_nullable_strings=True):
        if kind not in ("anndata", "mudata"):
            annotated.write_h5ad(temporary)  # These formats hold nothing that was not read.
        elif kind == "anndata" and _can_be_patched(query):
            shutil.copyfile(query, temporary)  # Nothing but the annotation passes through memory.
            _patch(temporary, annotated, ours)
        else:
            whole = reading.read_whole(query, modality)
            whole.obs, whole.uns = annotated.obs, annotated.uns
            whole.obsm = {name: value for name, value in whole.obsm.items() if name not in ours} | dict(annotated.obsm)
            whole.write_h5ad(temporary)


def _can_be_patched(query: Path) -> bool:
    with stores.reading_store(query) as root:
        return query.is_file() and stores.has_plain_layout(root)


def _patch(path: Path, annotated: AnnData, ours: Sequence[str]) -> None:
    with h5py.File(path, "r+") as file:
        del file["obs"], file["uns"]
        ad.io.write_elem(file, "obs", annotated.obs)
        ad.io.write_elem(file, "uns", dict(annotated.uns))
        for name in ours:
            file["obsm"].pop(name, None)
            if name in annotated.obsm:
                ad.io.write_elem(file["obsm"], name, annotated.obsm[name])

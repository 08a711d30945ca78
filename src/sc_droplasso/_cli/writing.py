"""Outputs that are atomic, never replace an input, and keep text as text."""

import gzip
import re
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import anndata as ad
import h5py
import pandas as pd
from anndata import AnnData

from sc_droplasso._anndata.slots import Columns
from sc_droplasso._atomic import check_writable, replacing, write_whole
from sc_droplasso._cli.main import Outcome, Run
from sc_droplasso._io import matrix_folder, stores
from sc_droplasso._io.cells import kind_of, read_whole
from sc_droplasso._io.stores import has_plain_layout, open_store
from sc_droplasso._messages import logger
from sc_droplasso.tl._report import REPORT_ENDINGS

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
            folder = source if stores.is_store(source) else matrix_folder.folder_of(source)
            inside |= folder.resolve() == target.parent and matrix_folder.parse_name(target) is not None
        if inside or (target.exists() and target.samefile(source)):
            raise ValueError(f"The output {str(output)!r} would overwrite the input {str(source)!r}. Choose another.")
    if endings is None and output.suffix.lower() == ".h5ad":
        raise ValueError(f"The output is a model file, not an AnnData: {str(output)!r} should end in .h5.")
    if endings is not None and not output.name.lower().endswith(tuple(endings)):
        raise ValueError(f"The output {str(output)!r} must end in one of {', '.join(endings)}.")


def make_folder(folder: Path, inputs: Sequence[Path]) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"`--output-dir` {str(folder)!r} exists and is not a folder.")
    for source in filter(stores.is_store, inputs):
        if folder.resolve().is_relative_to(source.resolve()):
            raise ValueError(f"`--output-dir` {str(folder)!r} lies inside the input {str(source)!r}. Choose another.")
    folder.mkdir(parents=True, exist_ok=True)


def check_extras(run: Run, report: Path | None, inputs: Sequence[Path]) -> None:
    """Refuse a summary or a report before any work is done."""
    if run.summary is not None:
        check_output(run.summary, inputs, [".json"])
        run.may_write_summary = True
        if run.summary.is_file():  # If this run is killed, the last one's success must not stand for it.
            run.summary.resolve().unlink()
    if report is not None:
        check_output(report, inputs, REPORT_ENDINGS)


@contextmanager
def results(
    run: Run,
    outcome: Outcome,
    output: Path,
    report: Path | None,
    adata: AnnData,
    reference: Any = None,
    groupby: str | None = None,
    key: str = "droplasso",
) -> Iterator[None]:
    """Check `--strict` and render the report before the block writes `output`. Then write the report."""
    if run.strict and outcome.warnings:
        raise ValueError("It drew a warning, which `--strict` makes an error. Nothing was written.")
    page = b""
    if report is not None:
        from sc_droplasso._report.assemble import render

        page = render(adata, reference, groupby, key, name=str(outcome.input), warnings=outcome.warned)
    yield
    outcome.output = output
    if report is not None:
        write_whole(report, page)


def write_table(table: pd.DataFrame, output: Path) -> None:
    """Write UTF-8, with an apostrophe before text that would be taken for a formula."""
    texts = {name: each.astype(object).map(_as_text) for name, each in table.items() if each.dtype.kind not in "iuf"}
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
    write_whole(output, "".join("\t".join(str(_as_text(field)) for field in row) + "\n" for row in rows).encode())


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def write_annotated(
    query: Path, annotated: AnnData, key: str, output: Path, modality: str | None, *, as_read: bool
) -> None:
    """Write the query with the annotation added. `as_read` says that `annotated` has the query's own X."""
    kind = kind_of(query)
    names = Columns.of(key)
    ours = names.proba, names.layout
    # anndata 0.12 reads the nullable strings that pandas 3 writes, but must be told to write them again.
    with replacing(output) as temporary, ad.settings.override(allow_write_nullable_strings=True):
        if kind == "anndata" and query.is_file() and has_plain_layout(open_store(query)):
            # Copy the file, and replace only what the call wrote. The rest never passes through memory, and may hold
            # names that this anndata would refuse to write.
            shutil.copyfile(query, temporary)
            with h5py.File(temporary, "r+") as file:
                gone = set(file["obs"].attrs["column-order"]) - set(annotated.obs)
                _replace(file["obs"], {*annotated.uns[key]["obs_columns"], names.classes, *gone}, annotated.obs)
                file["obs"].attrs["column-order"] = list(annotated.obs.columns)
                _replace(file["uns"], [key, f"{names.label}_colors", f"{names.vote}_colors"], annotated.uns)
                _replace(file["obsm"], ours, annotated.obsm)
            return
        whole = annotated if as_read and kind in ("table", "mtx") else read_whole(query, modality)
        whole.obs = _without_slashes(annotated.obs)
        whole.var = _without_slashes(whole.var)
        whole.uns = _without_slashes(annotated.uns)
        whole.obsm = {name: value for name, value in whole.obsm.items() if name not in ours} | dict(annotated.obsm)
        whole.write_h5ad(temporary)


def _without_slashes(names: Any) -> Any:
    """Rename the columns or keys that an h5ad file cannot hold."""
    if not isinstance(names, Mapping | pd.DataFrame):
        return names
    renamed: dict[Any, Any] = {}
    for name in (name for name in names if "/" in str(name)):
        renamed[name] = name.replace("/", "_")
        while renamed[name] in names or list(renamed.values()).count(renamed[name]) > 1:
            renamed[name] += "_"
        logger.info(f"{name!r} is written as {renamed[name]!r}, since an .h5ad file allows no slash there.")
    if isinstance(names, pd.DataFrame):
        return names.rename(columns=renamed)
    return {renamed.get(name, name): _without_slashes(value) for name, value in names.items()}


def _replace(group: h5py.Group, names: Iterable[str], values: Any) -> None:
    for name in names:
        if name in group:
            del group[name]
        if name in values:
            ad.io.write_elem(group, name, values[name].values if isinstance(values, pd.DataFrame) else values[name])

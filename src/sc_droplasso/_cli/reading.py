"""What a command reads: the one matrix that it needs, and labels from a second table."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import zarr
from anndata import AnnData

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.matrix import choose_matrix, get_layer
from sc_droplasso._checks import closest_name
from sc_droplasso._chunks.integrity import check_complete
from sc_droplasso._io.cells import check_options, kind_of, read_whole
from sc_droplasso._io.count_table import Clues, fov_and_cell
from sc_droplasso._io.stores import as_anndata, cells_in, has_plain_layout, open_store, with_shared_columns
from sc_droplasso._io.tables import open_small_table
from sc_droplasso._io.text import MISSING, Numbers, Row, at_line, is_number, named, without_exponent
from sc_droplasso._messages import listing, logger, warn

# Larger files are worked on from disk.
LARGE_BYTES = 250_000_000
_FLAGS = {"true": True, "false": False}


def read_for_command(
    path: Path, options: dict[str, Any], clues: Clues, columns: list[str | None], with_embeddings: bool
) -> AnnData:
    """Return the cells with the chosen matrix as X, and take the options that only reading needs out of `options`.

    The command will use these `columns` of `obs`.
    """
    of_reading = "layer", "use_raw", "modality", "genes_in"
    layer, use_raw, modality, genes_in = (options.pop(name, None) for name in of_reading)
    counts_layer = options.get("counts_layer")
    if counts_layer is not None and use_raw:
        raise ValueError("Pass either `counts_layer` or `use_raw=True`, not both: `.raw` has no layers.")
    check_options(path, kind := kind_of(path), modality, genes_in)
    cells = None
    if kind in ("anndata", "mudata"):
        is_large = sum(file.stat().st_size for file in (path.rglob("*") if path.is_dir() else [path])) > LARGE_BYTES
        cells = _on_disk(path, modality, list(filter(None, columns))) if is_large or path.is_dir() else None
    if cells is not None and is_large:
        logger.info(f"{named(path)} is large, so its matrix stays on disk.")
    else:
        for used in () if cells is None else (choose_matrix(cells, layer, use_raw)[0], cells.layers.get(counts_layer)):
            check_complete(used)
        cells = read_whole(path, modality, dataclasses.replace(clues, genes_in=genes_in))
    values, _, var = choose_matrix(cells, layer, use_raw)
    layers = {} if counts_layer is None else {counts_layer: get_layer(cells, counts_layer, "counts_layer")}
    embeddings = {name: cells.obsm[name] for name in frames.EMBEDDINGS if with_embeddings and name in cells.obsm}
    return as_anndata(values, cells.obs, var, uns=cells.uns, layers=layers, obsm=embeddings)


def _on_disk(path: Path, modality: str | None, columns: list[str]) -> Any:
    """Return a stand-in for an AnnData whose matrices are unread, or None for a file of another layout.

    anndata's backed mode would load every layer, and does not exist for zarr.
    """
    group, modality = cells_in(path, root := open_store(path), modality)
    if not has_plain_layout(group):
        return None

    def unread(stored: Any) -> Any:
        return ad.io.sparse_dataset(stored) if isinstance(stored, h5py.Group | zarr.Group) else stored

    for column in columns:
        check_complete(group["obs"].get(closest_name(column, list(group["obs"]))))
    obs, var, uns = (ad.io.read_elem(group[name]) for name in ("obs", "var", "uns"))
    obs = obs if modality is None else with_shared_columns(obs, root, modality)
    obsm = {name: ad.io.read_elem(group["obsm"][name]) for name in frames.EMBEDDINGS if name in group["obsm"]}
    layers = {name: unread(group["layers"][name]) for name in group.get("layers", ())}
    raw = SimpleNamespace(X=unread(group["raw/X"]), var=ad.io.read_elem(group["raw/var"])) if "raw/X" in group else None
    return SimpleNamespace(X=unread(group.get("X")), obs=obs, var=var, uns=uns, obsm=obsm, layers=layers, raw=raw)


class LabelTable:
    """A table with a header, a column of cell names, and the column `key`."""

    def __init__(self, path: Path, key: str) -> None:
        table = open_small_table(path, key)
        self._path = path
        self._separator = table.separator
        self._header = table.header()
        self._rows = table.sample
        self.key = key = closest_name(key, self._header)
        if key not in self._header:
            raise KeyError(
                f"`key`: {named(path)} has no column {key!r}. Its header, in line {table.first.number}, has: "
                f"{listing(filter(None, self._header), 30)}."
            )
        if len(self._header) < 2 or not self._rows:
            raise ValueError(f"{named(path)} needs a row for each cell, with the cell's name beside its {key!r}.")
        if len(places := fov_and_cell(self._header)) == 2:
            self._header = [*self._header, ""]
            self._rows = [Row(line, [*fields, "_".join(fields[k] for k in places)]) for line, fields in self._rows]
        self._name_columns = [k for k, title in enumerate(self._header) if title != key]

    def possible_cells(self) -> list[str]:
        """Return the values of every column that could name the cells."""
        columns = [self._column(k) for k in self._name_columns]
        distinct = [column for column in columns if 2 * len(set(column)) > len(column)]
        return [name for column in distinct or columns for name in column]

    def join(
        self,
        obs: pd.DataFrame,
        key: str,
        family: str | None,
        names: Sequence[str | None],
        mask: str | None,
        covariates: Sequence[str] = (),
    ) -> pd.DataFrame:
        """Return `obs` with the columns that a call uses, of which `names` stay text. Other cells get no label."""
        mask, *names = (title and closest_name(title, self._header) for title in (mask, *names))
        wanted = [title for title in (key, *names, mask) if title is not None]
        wanted += [closest_name(title, self._header) for title in covariates]
        elsewhere = [title for title in wanted if title not in self._header]
        if absent := [title for title in elsewhere if closest_name(title, obs.columns) not in obs]:
            raise KeyError(f"{named(self._path)} has no column {listing(absent)}. It has: {listing(self._header, 30)}.")
        if repeated := [title for title in wanted if self._header.count(title) > 1]:
            raise ValueError(f"{named(self._path)} has several columns named {listing(repeated)}. Rename all but one.")
        places = {title: self._header.index(title) for title in wanted if title in self._header}
        rows = self._match(list(map(str, obs.index)), list(places.values()))
        columns = {}
        for title, place in places.items():
            values = columns[title] = self._typed(place, rows, family if title == key else None, title in names)
            if title == mask and values.dtype == object:
                columns[title] = np.array([False if value is None else value for value in values], object)
        return obs.assign(**columns)

    def _column(self, place: int) -> list[str]:
        return [row.fields[place] for row in self._rows]

    def _match(self, cells: list[str], places: list[int]) -> list[Row | None]:
        """Return each cell's row, by the column and the spelling that match most cells."""
        if repeated := [name for name, count in Counter(cells).items() if count > 1]:
            raise ValueError(
                f"Labels cannot be matched, since these cell names occur more than once in the reference: "
                f"{listing(repeated)}. Make them unique in both files, for example with the sample as a prefix."
            )

        def n_matched(way: tuple[int, Callable[[str], str]]) -> int:
            ours = set(map(way[1], cells))
            names = set(self._column(way[0]))
            theirs = set(map(way[1], names))
            return len(ours & theirs) if (len(ours), len(theirs)) == (len(cells), len(names)) else 0

        spellings: list[Callable[[str], str]] = [str, _as_r_spells]
        place, spell = best = max(((k, spell) for spell in spellings for k in self._name_columns), key=n_matched)
        if not n_matched(best):
            raise ValueError(
                f"No cell of the reference ({listing(cells, 3)}) is named in {named(self._path)} "
                f"({listing(self.possible_cells(), 3)}). Spell the names alike in both files."
            )
        if spell is _as_r_spells:
            logger.info("Matched the cells' names as R spells them, with '.' for '-'.")
        by_name: dict[str, Row] = {}
        for row in self._rows:
            earlier = by_name.setdefault(spell(row.fields[place]), row)
            if row.fields[place] and any(earlier.fields[k] != row.fields[k] for k in places):
                problem = f"the cell {row.fields[place]!r} has other values in line {earlier.number:,}. Keep one row."
                raise at_line(self._path, row.number, problem)
        rows = [by_name.pop(spell(cell), None) for cell in cells]
        if unlabelled := [cell for cell, row in zip(cells, rows, strict=True) if row is None]:
            warn(
                f"{len(unlabelled):,} cells of the reference are not in {named(self._path)}, and are left out of the "
                f"fit: {listing(unlabelled, 3)}."
            )
        if unused := [row.fields[place] for row in by_name.values()]:
            logger.info(f"{len(unused):,} cells of {named(self._path)} are not in the reference: {listing(unused, 3)}.")
        return rows

    def _typed(self, place: int, rows: Sequence[Row | None], family: str | None, as_text: bool) -> np.ndarray:
        """Return booleans or numbers where the whole column holds them, and else text."""
        # Our own tables put an apostrophe before text that looks like a formula.
        texts = [without_exponent(re.sub(r"^'(?=[=+\-@])", "", row.fields[place])) if row else "" for row in rows]
        lines = {text: row.number for text, row in zip(texts[::-1], rows[::-1], strict=True) if row}
        if marks := sorted(lines.keys() & MISSING - {""}):
            logger.info(f"In the column {self._header[place]!r}, {listing(marks)} is taken as missing.")
        present = {text: line for text, line in lines.items() if text not in MISSING}
        if present and all(text.casefold() in _FLAGS for text in present):
            flags = [_FLAGS.get(text.casefold()) for text in texts]
            return np.array(flags, object if None in flags else bool)
        if not as_text and (family == "gaussian" or (family is None and _are_quantities(present))):
            values = self._numbers(present)
            return np.array([values.get(text, np.nan) for text in texts])
        return np.array([text if text in present else None for text in texts], object)

    def _numbers(self, lines: dict[str, int]) -> dict[str, float]:
        numbers = Numbers(self._path, self._separator)
        out = np.empty(1)
        values = {}
        for text, line in sorted(lines.items(), key=lambda item: item[1]):
            if numbers.parse_fields(line, [text], out) is not None:
                mend = "Correct it or leave it empty, or pass `--family binomial` if the values are classes."
                raise at_line(self._path, line, f"{text!r} is no number, in a column of numbers. {mend}")
            values[text] = float(out[0])
        numbers.check()
        return values


def _are_quantities(texts: Collection[str]) -> bool:
    """Tell whether a column holds numbers, not names. 007 is a name, and cluster numbers may include a word."""
    numbers = [text for text in texts if is_number(text) and not re.match(r"0\d", text)]
    return len(numbers) == len(texts) or (2 * len(numbers) > len(texts) and not all(map(str.isdigit, numbers)))


def _as_r_spells(name: str) -> str:
    """Return a name as R's `make.names` spells it in the header of a table."""
    name = re.sub(r"[^\w.]", ".", without_exponent(name))
    return f"X{name}" if re.match(r"[\d_]", name) else name

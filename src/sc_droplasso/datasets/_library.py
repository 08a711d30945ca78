"""NanoString's Cell Profile Library: what `library.json` says of its files, and fetching and reading them.

The mapping of columns to cell types in that file is model-labelled. A column that it lacks is a mixture, or of doubtful
identity.
"""

import functools
import hashlib
import io
import json
import logging
import re
import warnings
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sc_droplasso._data.gene_names import current_symbols, loosely
from sc_droplasso._messages import logger
from sc_droplasso._model.derived import LibraryTable

_HOST = "https://raw.githubusercontent.com/Nanostring-Biostats/CellProfileLibrary"
OFFLINE = (
    "To work offline, pass as `source` a folder with the files of github.com/Nanostring-Biostats/CellProfileLibrary at "
    "commit {commit:.7}. Or run `sc-droplasso references NAME -o FILE` on another machine, and pass that file as the "
    "reference."
)


class Table(NamedTuple):
    """One file of the library, which holds the mean profiles of one study."""

    path: str  # Within the library
    sha256: str
    bytes: int
    tissue: str
    citation: str
    columns: dict[str, str]  # The name in the Cell Ontology of each column that is used

    @property
    def species(self) -> str:
        return self.path.split("/")[0].lower()


class Library(NamedTuple):
    """The tables, and which types each tissue has."""

    commit: str
    tables: list[Table]
    everywhere: list[str]
    borrowed: dict[str, list[str]]  # The types that a tissue has, and that only the tables of others hold

    @property
    def tissues(self) -> list[str]:
        return ["body", *sorted({*self.borrowed, *(table.tissue for table in self.tables)})]

    def types(self, tissue: str) -> list[str]:
        own = (name for table in self.tables if tissue in ("body", table.tissue) for name in table.columns.values())
        return sorted({*own, *self.everywhere, *self.borrowed.get(tissue, ())}, key=str.casefold)

    def tables_of(self, tissue: str) -> list[Table]:
        """Return those that hold any of its types. A type's profile is the mean of all studies that have it."""
        types = set(self.types(tissue))
        return [table for table in self.tables if not types.isdisjoint(table.columns.values())]


@functools.cache
def library() -> Library:
    found = json.loads(resources.files(__package__).joinpath("library.json").read_text(encoding="utf-8"))
    return Library(**found | {"tables": [Table(**table) for table in found["tables"]]})


def extra(name: str) -> Any:
    """Import a package of the extra."""
    try:
        return __import__(name)
    except ImportError:
        raise ImportError(
            f"Ready-made references need the package {name}. Install the extra `[references]`, or run `pip install "
            "pooch rdata`."
        ) from None


def fetch(table: Table, source: str | None, cache: Path) -> bytes:
    """Return a file whose checksum is right, from a folder, or from a URL by way of the cache."""
    if source is None or re.match(r"https?://", source):
        origin = f"{(source or f'{_HOST}/{library().commit}').rstrip('/')}/{table.path}"
        path = _download(origin, table, cache)
    else:
        path = _find(Path(source).expanduser(), table)
        origin = str(path)
    content = path.read_bytes()
    if hashlib.sha256(content).hexdigest() != table.sha256:
        raise _altered(origin)
    return content


def _altered(origin: str) -> ValueError:
    return ValueError(f"{origin!r} is cut short or altered: its SHA-256 checksum is not that of the library's file.")


def _find(folder: Path, table: Table) -> Path:
    """Find a file at its path in the library, or else by its name anywhere in the folder."""
    if not folder.is_dir():
        raise FileNotFoundError(f"`source` {str(folder)!r} is neither a folder nor a URL that starts with http.")
    if (folder / table.path).is_file():
        return folder / table.path
    found = sorted(folder.rglob(Path(table.path).name), key=lambda path: path.stat().st_size != table.bytes)
    if not found:
        raise FileNotFoundError(f"The folder {str(folder)!r} lacks the library's file {table.path!r}.")
    return found[0]


def _download(url: str, table: Table, cache: Path) -> Path:
    """Download a file, which pooch checks before it moves it into place. So no other process sees a part of one."""
    import requests

    pooch = extra("pooch")
    downloader = pooch.HTTPDownloader(progressbar=logger.isEnabledFor(logging.INFO))
    level = pooch.get_logger().level
    pooch.get_logger().setLevel(max(logger.level, level))
    try:
        return Path(pooch.retrieve(url, f"sha256:{table.sha256}", Path(table.path).name, cache, downloader=downloader))
    except requests.RequestException as error:
        if error.response is not None:  # pooch leaves a refusal's connection open.
            error.response.close()
        raise ConnectionError(f"{url!r} could not be downloaded: {error}.") from None
    except ValueError:
        raise _altered(url) from None
    finally:
        pooch.get_logger().setLevel(level)


def read_table(table: Table, content: bytes, types: list[str]) -> LibraryTable:
    """Return the profiles of these types, on the genes that have a human symbol. Mouse genes go by their names."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of the encoding of the metadata, which is not used
        matrix = extra("rdata").read_rda(io.BytesIO(content))["profile_matrix"]
    profiles = pd.DataFrame(matrix.to_pandas() if hasattr(matrix, "to_pandas") else matrix).rename(columns=str)
    symbols = current_symbols()
    profiles = profiles.groupby(np.array([symbols.get(loosely(str(gene)), "") for gene in profiles.index])).max()
    profiles = profiles.drop(index="", errors="ignore")
    classes = np.array([types.index(name) if (name := table.columns.get(each)) in types else -1 for each in profiles])
    return LibraryTable(profiles.index.to_numpy(object), profiles.to_numpy(np.float64).T, classes)

"""The ready-made references: what `library.json` says of NanoString's Cell Profile Library, and building them from it.

The mapping of columns to cell types in that file is model-labelled. A column that it lacks is a mixture, or of doubtful
identity.
"""

import contextlib
import dataclasses
import errno
import functools
import hashlib
import io
import json
import logging
import os
import re
import warnings
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sc_droplasso import __version__
from sc_droplasso._data.gene_names import current_symbols, loosely
from sc_droplasso._messages import listing, logger, progress
from sc_droplasso._model.components import Metadata
from sc_droplasso._model.decision import Rule
from sc_droplasso._model.derived import LibraryTable, of_library
from sc_droplasso._model.model import Model, read_model
from sc_droplasso._ontology.graph import ontology
from sc_droplasso._threads import computing

_HOST = "https://raw.githubusercontent.com/Nanostring-Biostats/CellProfileLibrary"
OFFLINE = (
    "To work offline, pass as `source` a folder with the files of github.com/Nanostring-Biostats/CellProfileLibrary at "
    "commit {commit:.7}. Or run `sc-droplasso references NAME -o FILE` on another machine, and pass that file as the "
    "reference."
)
_LICENCE = "CC BY 4.0"
_CITATION = "NanoString's Cell Profile Library: Danaher et al. 2022, Nat Commun 13:385"
_OTHER_NAMES = {"esophagus": "oesophagus", "pbmc": "blood", "bone marrow": "marrow", "intestine": "gut", "colon": "gut"}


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


def references() -> pd.DataFrame:
    """Return a row for each ready-made reference. Nothing is downloaded.

    Returns
    -------
    The `tissue`, the list of its cell `types`, the `studies` of that tissue and their `species`, the `licence` and the
    `citation` of the library, and the size of the download in MB, as `download_mb`. The types that all tissues have
    are means of all studies, so the references share their files, which are downloaded once.

    Examples
    --------
    >>> table = sdl.datasets.references().set_index("tissue")
    >>> "pancreatic acinar cell" in table.loc["pancreas", "types"]
    True
    """
    rows = []
    for tissue in library().tissues:
        used = library().tables_of(tissue)
        own = [table for table in used if table.tissue == tissue] or used
        studies = sorted({table.citation for table in own})
        species = ", ".join(sorted({table.species for table in own}))
        size = round(sum(table.bytes for table in used) / 1e6, 1)
        rows.append((tissue, library().types(tissue), studies, species, _LICENCE, _CITATION, size))
    return pd.DataFrame(rows, columns=["tissue", "types", "studies", "species", "licence", "citation", "download_mb"])


def reference(tissue: str = "body", *, source: str | os.PathLike[str] | None = None) -> Model:
    """Return a ready-made reference for human or mouse cells. The first call uses the network, to download 40 MB.

    It is made of the mean profiles of healthy tissues in NanoString's Cell Profile Library (CC BY 4.0), and its classes
    are terms of the Cell Ontology. The files are checked, and the model is kept in the user's cache, so later calls
    need no network. It needs the extra `[references]`. :doc:`/ready_made` lists the types and the limits.

    Parameters
    ----------
    tissue
        `"body"` has all types. Any other tissue of :func:`references` has its own, and those that are found
        everywhere, such as immune cells, vessels and fibroblasts.
    source
        A folder or a URL that holds the library's files, in place of GitHub. The environment variable
        `SC_DROPLASSO_SOURCE` gives its default.

    Examples
    --------
    >>> sdl.tl.predict(query, sdl.datasets.reference("lung"), adapt=True)  # doctest: +SKIP
    """
    name = str(tissue).strip().lower()
    if (name := _OTHER_NAMES.get(name, name)) not in library().tissues:
        raise ValueError(
            f"There is no ready-made reference for the tissue {tissue!r}. Take 'body', which has all types, or one of: "
            f"{listing(library().tissues[1:], 30)}. `datasets.references()` lists their types, and works offline."
        )
    source = source or os.environ.get("SC_DROPLASSO_SOURCE")
    cache = Path(extra("pooch").os_cache("sc_droplasso"))
    recipe = json.dumps([library(), Rule.shipped("ready-made"), __version__])
    path = cache / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()[:12]}.h5"
    with contextlib.suppress(OSError, ValueError):  # It is not there yet, or is damaged.
        return read_model(path)
    offline = OFFLINE.format(commit=library().commit)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        _build(name, os.fspath(source) if source else None, cache).write(path)
    except ValueError as error:
        raise ValueError(f"{error} {offline}") from None
    except (ConnectionError, FileNotFoundError) as error:
        raise type(error)(f"{error} {offline}") from None
    except OSError as error:
        cause = "The disk is full" if error.errno == errno.ENOSPC else f"A file cannot be read or written ({error})"
        mend = f"The cache is {str(cache)!r}; on Linux, XDG_CACHE_HOME moves it."
        raise OSError(f"{cause}, so the reference cannot be built. {mend} {offline}") from None
    return read_model(path)


def _build(tissue: str, source: str | None, cache: Path) -> Model:
    types = library().types(tissue)
    used = library().tables_of(tissue)
    logger.info(f"Building the reference {tissue!r} from {source or 'GitHub'}. It is kept in {cache}.")
    contents = [fetch(table, source, cache / "library") for table in used]
    tables = []
    with progress(len(used), "Reading", "files") as bar:
        for table, content in zip(used, contents, strict=True):
            tables.append(read_table(table, content, types))
            bar.update()
    with computing():
        model = of_library(types, tables)
    citation = "; ".join([_CITATION, *sorted({table.citation for table in used})])
    terms = tuple(ontology().ids[name] for name in types)
    return Model(dataclasses.replace(model, metadata=Metadata(terms, "human, mouse", "symbol", _LICENCE, citation)))

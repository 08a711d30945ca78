"""`datasets.reference` and `datasets.references`."""

import contextlib
import dataclasses
import errno
import hashlib
import json
import os
from pathlib import Path

import pandas as pd

from sc_droplasso import __version__
from sc_droplasso._messages import listing, logger, progress
from sc_droplasso._model.components import Metadata
from sc_droplasso._model.decision import Rule
from sc_droplasso._model.derived import of_library
from sc_droplasso._model.model import Model, read_model
from sc_droplasso._ontology.graph import ontology
from sc_droplasso._threads import computing
from sc_droplasso.datasets._library import OFFLINE, extra, fetch, library, read_table

_LICENCE = "CC BY 4.0"
_CITATION = "NanoString's Cell Profile Library: Danaher et al. 2022, Nat Commun 13:385"
_OTHER_NAMES = {"esophagus": "oesophagus", "pbmc": "blood", "bone marrow": "marrow", "intestine": "gut", "colon": "gut"}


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
        rows.append(
            {
                "tissue": tissue,
                "types": library().types(tissue),
                "studies": sorted({table.citation for table in own}),
                "species": ", ".join(sorted({table.species for table in own})),
                "licence": _LICENCE,
                "citation": _CITATION,
                "download_mb": round(sum(table.bytes for table in used) / 1e6, 1),
            }
        )
    return pd.DataFrame(rows)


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

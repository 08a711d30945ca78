"""The names of a batch's outputs."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from sc_droplasso._messages import listing, logger

_ENDING = re.compile(r"(?<=.)(\.(h5ad|h5mu|h5|hdf5|loom|zarr|mtx|csv|tsv|txt|tab))?(\.gz)?$", re.IGNORECASE)


def output_stems(queries: Sequence[Path]) -> list[str]:
    """Return a name for each query that no other has, even on a disk that ignores case.

    It is the stem. Queries that share one get the folders in which they differ before it, and then their endings.
    """
    paths = [Path(os.path.abspath(query)) for query in queries]  # noqa: PTH100 (Workflow managers name links.)
    if twice := [path for path, count in Counter(paths).items() if count > 1]:
        raise ValueError(f"A query is named twice: {listing(twice)}.")
    plain = [_stem(path) for path in paths]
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


def _stem(path: Path) -> str:
    """A folder's name may have a dot in it and no ending."""
    stem = _ENDING.sub("", path.name, count=1)
    return path.stem if stem == path.name and not path.is_dir() else stem


def _clashes(stems: Sequence[str]) -> list[list[int]]:
    places: dict[str, list[int]] = {}
    for place, stem in enumerate(stems):
        places.setdefault(unicodedata.normalize("NFC", stem).casefold(), []).append(place)
    return [each for each in places.values() if len(each) > 1]

"""Options that map names to names: a mapping, a table of two columns, or its file."""

from collections.abc import Collection, Mapping
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from sc_droplasso._anndata.frames import spell
from sc_droplasso._messages import logger
from sc_droplasso._text.tables import read_text_table


def read_pairs(
    value: Any, option: str, sources: Collection[str] = (), targets: Collection[str] = ()
) -> list[tuple[str, str]]:
    """Return the distinct pairs that have both names. A file's header comes back as a pair, and matches nothing.

    Of a wider table, the columns are taken that share most names with `sources` and with `targets`.
    """
    if isinstance(value, str | PathLike):
        rows: Any = read_text_table(value)
        if len(rows[0]) == 3 and all(row[0].isdigit() for row in rows[1:]) and not rows[0][0].strip("01"):
            rows = [row[1:] for row in rows]  # Row numbers, as pandas and R write them
    elif isinstance(value, Mapping | pd.Series):
        rows = [(name, each) for name, names in value.items() for each in _listed(names)]
    elif isinstance(value, pd.DataFrame | np.ndarray | list | tuple):
        rows = value.to_numpy(object) if isinstance(value, pd.DataFrame) else value
    else:
        raise TypeError(
            f"`{option}` must be a mapping, a table of two columns or its file, not {type(value).__name__}."
        )
    if len(sources) and all(isinstance(row, list | np.ndarray) and len(row) == len(rows[0]) > 2 for row in rows):
        rows = _two_columns(rows, option, sources, targets)
    if widths := {1 if isinstance(row, str) or not hasattr(row, "__len__") else len(row) for row in rows} - {2}:
        raise ValueError(
            f"`{option}` must have two columns, from and to, but it has {min(widths)}. Keep only those two."
        )
    named = ((spell(first), spell(second)) for first, second in rows if not pd.isna(first) and not pd.isna(second))
    if not (pairs := [pair for pair in dict.fromkeys(named) if all(pair)]):
        raise ValueError(f"`{option}` is empty.")
    return pairs


def _two_columns(rows: Any, option: str, sources: Collection[str], targets: Collection[str]) -> Any:
    columns = [list(map(spell, column)) for column in zip(*rows, strict=True)]
    n_sources = np.array([len(set(column).intersection(sources)) for column in columns])
    if not n_sources.any():
        return rows
    first = int(np.argmax(n_sources))
    # Where nothing tells, it is the next column.
    others = [*range(first + 1, len(columns)), *range(first)]
    second = max(others, key=lambda k: len(set(columns[k]).intersection(targets)))
    logger.info(f"`{option}` has {len(columns)} columns. Column {first + 1} is mapped to column {second + 1}.")
    return [(row[first], row[second]) for row in rows]


def _listed(names: Any) -> Any:
    return names if isinstance(names, list | tuple | set | np.ndarray) else [names]

"""The kinds of values that a matrix can hold."""

from typing import Literal

Units = Literal["log", "counts", "linear", "scaled", "mixed"]

IN_WORDS: dict[Units, str] = {
    "log": "log-normalised values",
    "counts": "raw counts",
    "linear": "values that are not logged (such as FPKM, or normalised counts)",
    "scaled": "scaled values (by gene, as from `sc.pp.scale`)",
    "mixed": "raw counts in some cells and normalised values in others",
}
UNLOGGED = ("counts", "linear")

# log2 of counts per million ends at 20.
LARGEST_LOG = 25
# What rounding can leave of a zero.
ROUNDING = 1e-3

"""What a matrix holds, as far as its values tell."""

from typing import Literal, NamedTuple

Units = Literal["log", "counts", "linear", "scaled", "mixed"]

IN_WORDS: dict[Units, str] = {
    "log": "log-normalised values",
    "counts": "raw counts",
    "linear": "values that are not logged (such as FPKM, or normalised counts)",
    "scaled": "scaled values (some are negative)",
    "mixed": "raw counts in some cells and normalised values in others",
}

# log2 of counts per million ends at 20.
_LARGEST_LOG = 25


class Survey(NamedTuple):
    """The range of some cells' values."""

    low: float
    high: float
    n_filled: int  # Cells with any value
    n_whole: int  # Of those, the cells that hold only whole numbers

    def join(self, other: "Survey") -> "Survey":
        """Return the survey of both sets of cells."""
        low, high = min(self.low, other.low), max(self.high, other.high)
        return Survey(low, high, self.n_filled + other.n_filled, self.n_whole + other.n_whole)

    @property
    def units(self) -> Units:
        """The likeliest kind of values."""
        if self.low < 0:
            return "scaled"
        if self.n_whole > 0.99 * self.n_filled:
            return "counts"
        if self.n_whole > max(0.05 * self.n_filled, 2):
            return "mixed"
        return "linear" if self.high > _LARGEST_LOG else "log"

"""What the rest of the package asks of a matrix, and the `Source` that works in this process."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from scipy import sparse

from sc_droplasso._kernels.rows import as_csr
from sc_droplasso._messages import progress
from sc_droplasso._threads import started, threaded

Result = TypeVar("Result")
# Given a chunk's rows, this returns the work to do on them. Only that work travels to a cluster, so it
# should carry the chunk's own labels and not those of all cells. Its result must not share memory with the chunk.
Plan = Callable[[slice], Callable[[sparse.csr_array], Result]]
Started = AbstractContextManager[Iterator[Result]]


class Source(Protocol):
    """Cells by genes, one chunk of rows at a time."""

    @property
    def shape(self) -> tuple[int, int]:
        """Cells, genes."""

    @property
    def in_memory(self) -> bool:
        """Whether this process holds the whole matrix."""

    def reduce(self, plan: Plan[Result], combine: Callable[[Result, Result], Result], description: str) -> Result:
        """Do the planned work on every chunk, and combine the results in row order."""

    def head(self) -> sparse.csr_array:
        """Return the first rows."""

    def view(self) -> sparse.csr_array | None:
        """Return the whole matrix, if that needs no copy."""

    def spread(self, work: Callable[[int], Result], items: Sequence[int]) -> Started[Result]:
        """Begin other work on the threads or workers that do the chunks, and give its results in order."""


HEAD_ROWS = 1000


def collect(source: Source, plan: Plan[Result], description: str) -> list[Result]:
    """Return the result of each chunk, in row order."""
    return source.reduce(lambda rows: functools.partial(_listed, plan(rows)), operator.add, description)


def _listed(work: Callable[[sparse.csr_array], Result], chunk: sparse.csr_array) -> list[Result]:
    return [work(chunk)]


class UnreadableChunkError(ValueError):
    """Part of a matrix on disk could not be read."""

    @classmethod
    def at(cls, rows: slice | None, cause: BaseException) -> "UnreadableChunkError":
        """Name the rows, where they are known, and the cause."""
        where = "A chunk" if rows is None else f"Rows {rows.start:,} to {rows.stop - 1:,}"
        return cls(
            f"{where} of the matrix could not be read ({type(cause).__name__}: {cause}). "
            "Check that its file is whole and can be reached. Nothing was written."
        )


def read_checked(read: Callable[[slice], Any], rows: slice) -> sparse.csr_array:
    """Read some rows from a file."""
    try:
        chunk = read(rows)
    except MemoryError:
        raise
    except Exception as error:
        raise UnreadableChunkError.at(rows, error) from error
    return as_csr(chunk)


@dataclass(frozen=True)
class LocalSource:
    """A matrix whose chunks this process reads and works on, with threads."""

    read: Callable[[slice], Any]
    shape: tuple[int, int]
    chunks: list[slice]
    in_memory: bool
    n_jobs: int
    shares_memory: bool = False  # Whether reading makes a view, and no copy

    def reduce(self, plan: Plan[Result], combine: Callable[[Result, Result], Result], description: str) -> Result:
        """Do the planned work on every chunk, and combine the results in row order."""
        with progress(self.shape[0], description, "cells") as bar:

            def work(rows: slice) -> Result:
                result = plan(rows)(self.rows(rows))
                bar.update(rows.stop - rows.start)
                return result

            return functools.reduce(combine, threaded(work, self.chunks, self.n_jobs))

    def head(self) -> sparse.csr_array:
        """Return the first rows."""
        return self.rows(slice(0, min(HEAD_ROWS, self.shape[0]))).copy()

    def spread(self, work: Callable[[int], Result], items: Sequence[int]) -> Started[Result]:
        """Begin other work, and give its results in order."""
        return started(work, items, self.n_jobs)

    def view(self) -> sparse.csr_array | None:
        """Return the whole matrix, if that needs no copy."""
        return self.rows(slice(0, self.shape[0])) if self.shares_memory else None

    def rows(self, rows: slice) -> sparse.csr_array:
        """Read some rows. From a file, they may lie in memory that the thread's next chunk will reuse."""
        return as_csr(self.read(rows)) if self.in_memory else read_checked(self.read, rows)

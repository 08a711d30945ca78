"""A matrix that is worked on one chunk of rows at a time, in memory or from a file."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from scipy import sparse

from sc_droplasso._kernels.csr import as_csr
from sc_droplasso._messages import progress
from sc_droplasso._threads import release_memory, threaded

Result = TypeVar("Result")
Reader = Callable[[slice], Any]
# Each step treats a cell by itself, and keeps the columns.
Conversion = tuple[Callable[[sparse.csr_array], sparse.csr_array], ...]
# Given a chunk's rows, this returns the work to do on them. Only that work travels to a cluster, so it
# should carry the chunk's own labels and not those of all cells. Its result must not share memory with the chunk.
Plan = Callable[[slice], Callable[[sparse.csr_array], Result]]


@dataclass(frozen=True, kw_only=True)
class Source:
    """Cells by genes. This process reads the chunks, and its threads work on them."""

    read: Reader | None  # Only a cluster can do without it.
    shape: tuple[int, int]
    chunks: list[slice]
    n_jobs: int
    in_memory: bool = False
    shares_memory: bool = False  # Whether reading gives a view of the matrix rather than a copy
    conversion: Conversion = ()  # Applied to each chunk as it is read

    def converted(self, conversion: Conversion) -> Self:
        """Return the same matrix with more steps of conversion."""
        return dataclasses.replace(self, conversion=self.conversion + conversion)

    def reduce(self, plan: Plan[Result], combine: Callable[[Result, Result], Result], description: str) -> Result:
        """Do the planned work on every chunk, and combine the results in row order."""
        with progress(self.shape[0], description, "cells") as bar:

            def work(rows: slice) -> Result:
                result = plan(rows)(self.rows(rows))
                bar.update(rows.stop - rows.start)
                return result

            return functools.reduce(combine, threaded(work, self.chunks, self.n_jobs))

    def collect(self, plan: Plan[Result], description: str) -> list[Result]:
        """Return the result of each chunk, in row order."""
        return self.reduce(lambda rows: functools.partial(_listed, plan(rows)), operator.add, description)

    def rows(self, rows: slice) -> sparse.csr_array:
        """Read some rows. Those from a file may lie in memory that the thread's next read will reuse."""
        assert self.read is not None
        return convert(self.conversion, as_csr(self.read(rows)) if self.in_memory else read_checked(self.read, rows))

    def map_classes(self, work: Callable[[int], Result], codes: Sequence[int], description: str) -> dict[int, Result]:
        """Do some work for each class, on the threads or workers that serve this matrix."""
        results = {}
        release_memory(self.shape)
        with progress(len(codes), description, "classes") as bar:
            for code, result in zip(codes, self._map(work, codes), strict=True):
                results[code] = result
                bar.update()
        release_memory(self.shape)
        return results

    def _map(self, work: Callable[[int], Result], items: Sequence[int]) -> Iterator[Result]:
        return threaded(work, items, self.n_jobs)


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


def read_checked(read: Reader, rows: slice) -> sparse.csr_array:
    try:
        chunk = read(rows)
    except MemoryError:
        raise
    except Exception as error:
        raise UnreadableChunkError.at(rows, error) from error
    return as_csr(chunk)


def convert(conversion: Conversion, chunk: sparse.csr_array) -> sparse.csr_array:
    for step in conversion:
        chunk = step(chunk)
    return chunk

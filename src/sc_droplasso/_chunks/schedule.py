"""The work of a fit is divided by class, among the threads or workers that serve its matrix."""

from collections.abc import Callable, Sequence

from sc_droplasso._chunks.source import Result, Source
from sc_droplasso._messages import progress
from sc_droplasso._threads import release_memory

# Serial work that this thread does while the others begin. Wrap it in `functools.cache` to fetch its result later.
Meanwhile = Callable[[], object] | None


def map_classes(
    work: Callable[[int], Result], classes: Sequence[int], source: Source, description: str, meanwhile: Meanwhile = None
) -> dict[int, Result]:
    """Return the result of each class, with a progress bar."""
    results = {}
    with source.spread(work, classes) as found:
        if meanwhile is not None:
            meanwhile()
        release_memory(source.shape)
        with progress(len(classes), description, "classes") as bar:
            for code, result in zip(classes, found, strict=True):
                results[code] = result
                bar.update()
    release_memory(source.shape)
    return results

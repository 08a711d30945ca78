"""How the package talks to its user: log lines, warnings and progress bars."""

import contextlib
import contextvars
import logging
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_PROGRESS_DELAY_SECONDS = 3
_bar_is_open = contextvars.ContextVar("bar_is_open", default=False)
_is_quiet = contextvars.ContextVar("is_quiet", default=False)
_is_silent = contextvars.ContextVar("is_silent", default=False)
counts_are_expected = contextvars.ContextVar("counts_are_expected", default=False)
_listeners: contextvars.ContextVar[tuple[Callable[[str], None], ...]] = contextvars.ContextVar("listeners", default=())


class _FallbackHandler(logging.Handler):
    """Prints to stderr, unless the application has set up logging and would print the line again."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:
            print(f"sc-droplasso: {record.getMessage()}", file=sys.stderr, flush=True)


logger = logging.getLogger("sc_droplasso")
logger.addHandler(_FallbackHandler())
logger.addFilter(lambda _: not _is_quiet.get())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package."""
    if _is_silent.get():
        return
    for note in _listeners.get():
        note(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith((_PACKAGE, contextlib.__file__)):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def progress(total: float, description: str, unit: str) -> Iterator[Any]:
    """Show a bar once the work has taken a while. Work that is part of another bar's shows none."""
    from tqdm import tqdm

    wanted = logger.isEnabledFor(logging.INFO) and not _bar_is_open.get()
    quiet: dict[str, Any] = {} if wanted else {"disable": True}  # Else TQDM_DISABLE decides.
    # A log file gets a line now and then, not ten a second.
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
    style: dict[str, Any] = {"delay": _PROGRESS_DELAY_SECONDS, "mininterval": interval, "leave": False, "smoothing": 0}
    style["unit_scale"] = total > 10_000
    with _setting(_bar_is_open, True), tqdm(total=total, desc=description, unit=unit, **style, **quiet) as bar:
        yield bar


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def quietly() -> contextlib.AbstractContextManager[None]:
    """Log nothing of a step that is repeated on parts of the data."""
    return _setting(_is_quiet, True)


@contextlib.contextmanager
def silently() -> Iterator[None]:
    """Neither log nor warn of a step whose remarks have been made already."""
    with _setting(_is_silent, True), quietly():
        yield


def expecting_counts() -> contextlib.AbstractContextManager[None]:
    """Log raw counts in a query instead of warning. In Python they hint at a forgotten step, but not in a file."""
    return _setting(counts_are_expected, True)


def recording(note: Callable[[str], None]) -> contextlib.AbstractContextManager[None]:
    """Pass this thread's warnings to `note` as well, whatever the user's filters do with them."""
    return _setting(_listeners, (note, *_listeners.get()))


@contextlib.contextmanager
def kept_warnings() -> Iterator[list[str]]:
    """Yield a list that gets each of this thread's warnings."""
    kept: list[str] = []
    with recording(kept.append):
        yield kept


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names, for a message."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"

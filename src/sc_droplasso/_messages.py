"""How the package talks to its user: log lines, warnings and progress bars."""

import contextlib
import contextvars
import logging
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_PROGRESS_DELAY_SECONDS = 3
_bar_is_open = contextvars.ContextVar("bar_is_open", default=False)
_is_quiet = contextvars.ContextVar("is_quiet", default=False)
_is_silent = contextvars.ContextVar("is_silent", default=False)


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
    token = _bar_is_open.set(True)
    try:
        with tqdm(total=total, desc=description, unit=unit, **style, **quiet) as bar:
            yield bar
    finally:
        _bar_is_open.reset(token)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Log nothing of a step that is repeated on parts of the data."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


@contextlib.contextmanager
def silently() -> Iterator[None]:
    """Neither log nor warn of a step whose remarks have been made already."""
    token = _is_silent.set(True)
    try:
        with quietly():
            yield
    finally:
        _is_silent.reset(token)


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names, for a message."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"

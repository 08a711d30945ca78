"""How the package talks to its user: log lines, warnings and progress bars."""

import logging
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType
from typing import Any

_PACKAGE = str(Path(__file__).parent)
_PROGRESS_DELAY_SECONDS = 3


class _FallbackHandler(logging.Handler):
    """Prints to stderr, unless the application has set up logging and would print the line again."""

    def emit(self, record: logging.LogRecord) -> None:
        if not logging.getLogger().handlers:
            print(f"sc-droplasso: {record.getMessage()}", file=sys.stderr, flush=True)


logger = logging.getLogger("sc_droplasso")
logger.addHandler(_FallbackHandler())
if logger.level == logging.NOTSET:
    logger.setLevel(logging.INFO)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def progress(total: int, description: str, unit: str) -> Any:
    """Return a bar that appears only once the work has taken a while."""
    from tqdm import tqdm

    quiet: dict[str, Any] = {} if logger.isEnabledFor(logging.INFO) else {"disable": True}  # Else TQDM_DISABLE decides.
    # A log file gets a line now and then, not ten a second.
    interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        delay=_PROGRESS_DELAY_SECONDS,
        mininterval=interval,
        leave=False,
        **quiet,
    )


def listing(names: Iterable[object], most: int = 8) -> str:
    """Quote the first few names, for a message."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest if quoted else "none"

"""The entry point: parse, run, and turn every failure into one line."""

import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from sc_droplasso._cli.arguments import as_flags, parse


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command; return the exit status."""
    arguments = parse(argv)
    # A scheduler ends a step with SIGTERM. Raising lets a half-written output be removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            from sc_droplasso._cli import commands  # Slow, so `--help` must not wait for it.

            getattr(commands, arguments.pop("command"))(**arguments)
    except KeyboardInterrupt:
        _say("error", "Interrupted.")
        return 130
    except Exception as error:
        expected = isinstance(error, ValueError | KeyError | TypeError | OSError)
        text = error.args[0] if isinstance(error, KeyError) and error.args else error
        _say("error", text if expected else f"{type(error).__name__}: {text}")
        return 1
    finally:
        signal.signal(signal.SIGTERM, previous)
    return 0


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    _say("warning", message)


def _say(kind: str, message: Any) -> None:
    print(f"sc-droplasso: {kind}: {' '.join(as_flags(str(message)).split())}", file=sys.stderr)

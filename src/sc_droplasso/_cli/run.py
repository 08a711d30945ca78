"""One run of a command: what became of each input, told on stderr and in the summary."""

import contextlib
import json
import logging
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sc_droplasso import __version__
from sc_droplasso._atomic import write_whole
from sc_droplasso._cli.arguments import as_flags
from sc_droplasso._messages import logger, recording

# These speak to a programmer, and say nothing of the data.
_NOT_OF_THE_DATA = (DeprecationWarning, PendingDeprecationWarning, FutureWarning, ResourceWarning)
_FACTS = ("n_cells", "n_genes_matched", "label_counts", "novel_share")


@dataclass
class Outcome:
    """What became of one input."""

    input: Path
    output: Path | None = None
    error: str | None = None
    warned: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=lambda: dict.fromkeys(_FACTS))

    @property
    def warnings(self) -> list[str]:
        """Each once, in the command's words."""
        return list(dict.fromkeys(map(_one_line, self.warned)))

    def entry(self) -> dict[str, Any]:
        """Return its part of the summary."""
        output = None if self.output is None else str(self.output)
        return {
            "input": str(self.input),
            "output": output,
            **self.facts,
            "warnings": self.warnings,
            "error": self.error,
        }


class Run:
    """The inputs of a command, and the options that say how to tell of them."""

    def __init__(self, inputs: Sequence[Path], summary: Path | None, strict: bool) -> None:
        self.outcomes = [Outcome(path) for path in inputs]
        self.summary = summary
        self.strict = strict
        self.has_failed = False
        self._at_work: Sequence[Outcome] = ()
        self.may_write_summary = False  # Not before it is known to be no input

    @contextlib.contextmanager
    def attempt(self, *outcomes: Outcome) -> Iterator[None]:
        """Do work for these inputs. Its warnings are theirs, and so is its error, after which the run goes on."""
        subject = f"{outcomes[0].input}: " if len(outcomes) == 1 < len(self.outcomes) else ""

        outer = self._at_work
        self._at_work = outcomes

        def note(message: str) -> None:
            for outcome in self._at_work:
                outcome.warned.append(message)

        def show(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
            if not issubclass(category, _NOT_OF_THE_DATA):
                note(str(message))
            say("warning", f"{subject}{message}")

        try:
            # Entering also makes Python forget which warnings it has shown, so each input gets its own.
            with warnings.catch_warnings(), recording(note):
                warnings.showwarning = show
                yield
        except Exception as error:
            expected = isinstance(error, ValueError | KeyError | TypeError | OSError)
            text = error.args[0] if isinstance(error, KeyError) and error.args else error
            text = _one_line(text if expected else f"{type(error).__name__}: {text}")
            say("error", subject + text)
            self.has_failed = True
            for outcome in outcomes:
                outcome.error = outcome.error or text
        finally:
            self._at_work = outer

    def check_strict(self, outcome: Outcome) -> None:
        """Call this before an input's results are written."""
        if self.strict and outcome.warnings:
            raise ValueError("It drew a warning, which `--strict` makes an error. Nothing was written.")

    def write_summary(self) -> None:
        """Write the JSON file, if one was asked for."""
        if self.summary is not None and self.may_write_summary:
            content = {"version": __version__, "inputs": [outcome.entry() for outcome in self.outcomes]}
            write_whole(self.summary, f"{json.dumps(content, indent=2)}\n".encode())


@contextlib.contextmanager
def remarks(*, quiet: bool) -> Iterator[None]:
    """Leave out remarks and bars meanwhile, if `quiet`."""
    level = logger.level
    logger.setLevel(logging.ERROR if quiet else level)
    try:
        yield
    finally:
        logger.setLevel(level)


def say(kind: str, message: Any) -> None:
    """Print a warning or an error."""
    print(f"sc-droplasso: {kind}: {_one_line(message)}", file=sys.stderr)


def _one_line(message: Any) -> str:
    return " ".join(as_flags(str(message)).split())

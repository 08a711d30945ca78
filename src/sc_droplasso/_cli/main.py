"""The entry point: run a command, and report what became of each input on stderr and in the summary."""

import contextlib
import json
import logging
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from sc_droplasso import __version__
from sc_droplasso._atomic import write_whole
from sc_droplasso._cli.arguments import as_flags, parse
from sc_droplasso._messages import logger, recording

# These warnings are meant for programmers, and are not about the data.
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
        """Its distinct warnings, with options spelt as flags."""
        return list(dict.fromkeys(map(_one_line, self.warned)))

    def entry(self) -> dict[str, Any]:
        files = {"input": str(self.input), "output": None if self.output is None else str(self.output)}
        return {**files, **self.facts, "warnings": self.warnings, "error": self.error}


class Run:
    """The inputs of a command, what became of each, and how that is to be reported."""

    def __init__(self, inputs: Sequence[Path], summary: Path | None, strict: bool) -> None:
        self.outcomes = [Outcome(path) for path in inputs]
        self.summary = summary
        self.strict = strict
        self.has_failed = False
        self._at_work: Sequence[Outcome] = ()
        self.may_write_summary = False  # It is set once the summary is known not to overwrite an input.

    @contextlib.contextmanager
    def attempt(self, *outcomes: Outcome) -> Iterator[None]:
        """Attribute the block's warnings and error to these inputs. After an error, the run goes on."""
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
            expected = isinstance(error, ValueError | KeyError | TypeError | OSError | ImportError)
            text = error.args[0] if isinstance(error, KeyError) and error.args else error
            text = _one_line(text if expected else f"{type(error).__name__}: {text}")
            say("error", subject + text)
            self.has_failed = True
            for outcome in outcomes:
                outcome.error = outcome.error or text
        finally:
            self._at_work = outer


def say(kind: str, message: Any) -> None:
    print(f"sc-droplasso: {kind}: {_one_line(message)}", file=sys.stderr)


def _one_line(message: Any) -> str:
    return " ".join(as_flags(str(message)).split())


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command; return the exit status."""
    arguments = parse(argv)
    run = Run(arguments.pop("inputs", ()), arguments.pop("summary", None), arguments.pop("strict", False))
    level = logger.level
    logger.setLevel(logging.ERROR if arguments.pop("quiet", False) else level)
    # A scheduler ends a step with SIGTERM. Raising lets a half-written output be removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with run.attempt(*run.outcomes):
            from sc_droplasso._cli import commands  # Slow, so `--help` must not wait for it.

            commands.COMMANDS[arguments.pop("command")](run, **arguments)
        if run.summary is not None and run.may_write_summary:
            with run.attempt():
                content = {"version": __version__, "inputs": [outcome.entry() for outcome in run.outcomes]}
                write_whole(run.summary, f"{json.dumps(content, indent=2)}\n".encode())
    except KeyboardInterrupt:
        say("error", "Interrupted.")
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
        logger.setLevel(level)
    return int(run.has_failed)

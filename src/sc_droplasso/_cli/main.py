"""The entry point: parse, run, and turn every failure into one line."""

import signal
from collections.abc import Sequence

from sc_droplasso._cli.arguments import parse
from sc_droplasso._cli.run import Run, remarks, say


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command; return the exit status."""
    arguments = parse(argv)
    run = Run(arguments.pop("inputs", ()), arguments.pop("summary", None), arguments.pop("strict", False))
    # A scheduler ends a step with SIGTERM. Raising lets a half-written output be removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with remarks(quiet=arguments.pop("quiet", False)), run.attempt(*run.outcomes):
            from sc_droplasso._cli import commands  # Slow, so `--help` must not wait for it.

            commands.COMMANDS[arguments.pop("command")](run, **arguments)
        with run.attempt():
            run.write_summary()
    except KeyboardInterrupt:
        say("error", "Interrupted.")
        return 130
    finally:
        signal.signal(signal.SIGTERM, previous)
    return int(run.has_failed)

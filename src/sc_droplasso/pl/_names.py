"""Users' names, cut to fit a plot and still told apart."""

import itertools
import textwrap
from collections import Counter
from collections.abc import Iterable

# A difference counts as shown if so many characters from it on are.
_SHOWN = 6


def wrapped(text: str, width: int, most_lines: int = 3) -> str:
    """Fit a name into a few lines. The middle of a very long one goes, since siblings differ at either end."""
    if len(text) <= width:
        return text
    lines = textwrap.wrap(text, width)
    if len(lines) <= most_lines:
        return "\n".join(lines)
    if most_lines == 1:
        return f"{text[: width // 2]}…{text[-(width // 2) :]}"
    return "\n".join([*lines[: most_lines - 1], f"…{text[1 - width :]}"])


def shortened(names: Iterable[str], width: int, most_lines: int = 1) -> list[str]:
    """Fit each name as `wrapped` does, but keep the place where it parts from the name that is most like it."""
    names = list(names)
    shared = dict.fromkeys(names, 0)
    for first, second in itertools.pairwise(sorted(shared)):
        length = sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], zip(first, second, strict=False)))
        shared[first] = max(shared[first], length)
        shared[second] = length
    short = {name: _around(name, length, width, most_lines) for name, length in shared.items()}
    counts = Counter(short.values())
    numbers = {name: f" ({place})" * (counts[text] > 1) for place, (name, text) in enumerate(short.items(), 1)}
    return [short[name] + numbers[name] for name in names]


def _around(name: str, parting: int, width: int, most_lines: int) -> str:
    text = wrapped(name, width, most_lines)
    start = max(name.rfind(" ", 0, parting + 1) + 1, parting - _SHOWN, 0)
    if "".join(name[start : parting + _SHOWN].split()) in "".join(text.split()):
        return text
    room = width * most_lines // 4
    rest = name[start:]
    return textwrap.fill(f"{name[:room]}…{rest[: 2 * room + _SHOWN]}{'…' * (len(rest) > 2 * room + _SHOWN)}", width + 4)

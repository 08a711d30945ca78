"""The HTML of a report: tags, tables and figures. All text is escaped, so no name of a user's can become markup."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib import resources
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
PAPER = "DropLasso (Khalfaoui and Vert, 2018), a lasso trained under dropout noise"
_DOTS_PER_INCH = 150
_CSS_PIXELS_PER_INCH = 90
# On a phone a figure shrinks to this share, and then scrolls: its text would become too small to read.
_SMALLEST_SHARE = 0.7


class Html(str):
    """Markup that this module has made."""


class Section(NamedTuple):
    title: str
    parts: Sequence[Html]


class Findings(NamedTuple):
    """What one kind of result adds to a report."""

    found: list[str]
    trust: list[str]
    warnings: list[str]
    sections: list[Section]
    options: dict[str, object]
    methods: str


def join(parts: Iterable[object], separator: str = "") -> Html:
    """Put text and markup one after the other."""
    return Html(separator.join(part if isinstance(part, Html) else html.escape(str(part)) for part in parts))


def tag(name: str, /, *content: object, **attributes: object) -> Html:
    """Return an element. An attribute's name may end in an underscore, as `class_` must."""
    named = "".join(f' {key.rstrip("_")}="{html.escape(str(value))}"' for key, value in attributes.items())
    return Html(f"<{name}{named}>" + ("" if name in ("img", "meta") else f"{join(content)}</{name}>"))


def remark(text: str) -> Html:
    return tag("p", text, class_="remark")


def bullets(items: Iterable[object]) -> Html:
    return tag("ul", *(tag("li", item) for item in items))


def percent(share: float) -> str:
    """Format a share as a percentage. One between 0 and 1 is never rounded to 0% or 100%."""
    if np.isnan(share):
        return ""
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else f"{share:.0%}"


def rounded(values: Iterable[float], form: str) -> list[str]:
    """Format numbers, and leave a gap for NaN."""
    return ["" if np.isnan(value) else format(value, form) for value in values]


def counted(number: int, noun: str) -> str:
    """Return "1 cell" or "2 cells"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(names: Sequence[str], most: int = 5, mark: str = ";") -> str:
    """Name the first few, for a sentence."""
    rest = [f"and {len(names) - most:,} more"] if len(names) > most else []
    return f"{mark} ".join([*names[:most], *rest])


def alarming(text: str, is_alarming: bool) -> Html | str:
    """Mark a figure that the reader must not overlook."""
    return tag("strong", text, class_="alarm") if is_alarming else text


def table(columns: Mapping[str, Iterable[object]], *, numbers: Sequence[str] = (), minor: Sequence[str] = ()) -> Html:
    """Return a table that scrolls by itself. `numbers` are set to the right, and a phone hides the `minor` columns."""
    kinds = [("number " * (name in numbers) + "minor" * (name in minor)).strip() for name in columns]
    styles = [{"class_": kind} if kind else {} for kind in kinds]
    head = tag("tr", *(tag("th", name, **style) for name, style in zip(columns, styles, strict=True)))
    rows = (
        tag("tr", *(tag("td", value, **style) for value, style in zip(row, styles, strict=True)))
        for row in zip(*columns.values(), strict=True)
    )
    return tag("div", tag("table", tag("thead", head), tag("tbody", join(rows, "\n"))), class_="scroll", tabindex=0)


def page(title: str, subtitle: str, opening: Sequence[Html], sections: Sequence[Section]) -> bytes:
    """Return the whole file. It loads nothing and runs nothing."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("meta", **{"http-equiv": "Content-Security-Policy", "content": _POLICY}),
        tag("title", title),
        tag("style", Html(resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8"))),
    )
    links = (tag("a", section.title, href=f"#part{number}") for number, section in enumerate(sections))
    body = [
        tag("header", tag("h1", title), tag("p", subtitle, class_="remark")),
        *opening,
        *([tag("nav", join(links, " "))] if sections else []),
        *(
            tag("section", tag("h2", section.title), join(section.parts, "\n"), id=f"part{number}")
            for number, section in enumerate(sections)
        ),
    ]
    document = tag("html", head, tag("body", join(body, "\n")), lang="en")
    return f"<!DOCTYPE html>\n{document}\n".encode(errors="replace")


def image(description: str, plot: Callable[..., Any], *arguments: Any, **options: Any) -> Html:
    """Draw with a function like those of `pl`, whatever the user's style, and leave no figure open."""
    buffer = io.BytesIO()
    with plt.ioff(), plt.style.context("default"), warnings.catch_warnings():
        # The tables give each name as text, in the browser's fonts.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = np.ravel(plot(*arguments, show=False, **options))[0].figure
        try:
            figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        finally:
            plt.close(figure)
    width = round(figure.get_figwidth() * _CSS_PIXELS_PER_INCH)
    source = f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
    style = f"min-width: {_SMALLEST_SHARE * width:.0f}px"
    return tag("figure", tag("img", src=source, alt=description, width=width, style=style), tabindex=0)


def package_name(version: str | None) -> str:
    return f"sc-droplasso {version}" if version else "sc-droplasso"

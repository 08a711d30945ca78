"""The page around the sections. It loads nothing and runs nothing."""

from collections.abc import Sequence
from importlib import resources

from sc_droplasso._report.markup import Html, Section, join, tag

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def page(title: str, subtitle: str, opening: Sequence[Html], sections: Sequence[Section]) -> bytes:
    """Return the whole file."""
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

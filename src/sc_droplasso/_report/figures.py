"""Plots as images inside the page."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from sc_droplasso._report.markup import Html, tag

_DOTS_PER_INCH = 150
_CSS_PIXELS_PER_INCH = 90
# On a phone a figure shrinks to this share, and then scrolls: its text would become too small to read.
_SMALLEST_SHARE = 0.7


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
    return tag("figure", tag("img", src=source, alt=description, width=width, style=style))


def side_by_side(images: list[Html]) -> Html:
    """Set figures in rows, as many as fit."""
    return tag("div", *images, class_="figures")

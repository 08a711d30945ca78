"""Passages that several public docstrings share."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

Documented = TypeVar("Documented", bound=Callable[..., Any])

_PASSAGES = {
    "{end of a plot}": """key
    The `key_added` of the call whose results are drawn.
ax
    The axes to draw on. A plot of several panels takes one for each.
show
    Show the figure. By default it is shown unless `ax` is given or `sc.settings.autoshow` is off.

Returns
-------
If the figure is not shown, the axes: one, or a list of several.""",
    "{penalty and solver}": """fit_intercept
    Whether there is an intercept. It is neither dropped nor penalised.
penalty_factor
    A factor on `alpha` for each gene. 0 leaves a gene unpenalised. If it then separates two classes, so that its
    weight would be infinite, it gets a weak ridge (:doc:`/method`).
positive
    Allow no negative weights.
dropout_groups
    A label for each gene. Genes with one label are dropped together, and those without a label on their own.
solver
    A solver's name or its settings.""",
}


def with_passages(function: Documented) -> Documented:
    """Replace each name in braces by its passage."""
    function.__doc__ = inspect.cleandoc(function.__doc__ or "")
    for name, passage in _PASSAGES.items():
        function.__doc__ = function.__doc__.replace(name, passage)
    return function

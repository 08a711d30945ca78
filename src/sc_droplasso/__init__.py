"""Sparse gene signatures and cell annotation for scanpy: DropLasso, solved exactly."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sc_droplasso import datasets, get, pl, tl
    from sc_droplasso._arrays.droplasso_path import droplasso_path
    from sc_droplasso._arrays.estimators import DropLassoClassifier, DropLassoRegressor
    from sc_droplasso._arrays.expected_loss import expected_loss
    from sc_droplasso._io.cells import read_cells
    from sc_droplasso._model.model import Model, read_model
    from sc_droplasso._solver.settings import ExactSolver, SGDSolver

__version__ = "0.4.0"

__all__ = [
    "DropLassoClassifier",
    "DropLassoRegressor",
    "ExactSolver",
    "Model",
    "SGDSolver",
    "datasets",
    "droplasso_path",
    "expected_loss",
    "get",
    "pl",
    "read_cells",
    "read_model",
    "tl",
]

_HOMES = {
    "DropLassoClassifier": "_arrays.estimators",
    "DropLassoRegressor": "_arrays.estimators",
    "ExactSolver": "_solver.settings",
    "Model": "_model.model",
    "SGDSolver": "_solver.settings",
    "droplasso_path": "_arrays.droplasso_path",
    "expected_loss": "_arrays.expected_loss",
    "read_cells": "_io.cells",
    "read_model": "_model.model",
}


def __getattr__(name: str) -> Any:
    """Import on first use, so that importing the package, and `--help`, cost nothing."""
    if name in _HOMES:
        return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

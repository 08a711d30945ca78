"""Tools: fit a model, annotate other cells with it, find the genes of a condition, and report on them."""

from sc_droplasso.tl._compare import compare
from sc_droplasso.tl._fit import fit, stability
from sc_droplasso.tl._predict import predict
from sc_droplasso.tl._report import report

__all__ = ["compare", "fit", "predict", "report", "stability"]

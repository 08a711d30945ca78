"""Tools: fit a model, and annotate other cells with it."""

from sc_droplasso.tl._fit import fit
from sc_droplasso.tl._predict import predict

__all__ = ["fit", "predict"]

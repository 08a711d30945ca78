"""Ready-made references, and data to try the method on."""

from sc_droplasso.datasets._references import reference, references
from sc_droplasso.datasets._simulate import simulate

__all__ = ["reference", "references", "simulate"]

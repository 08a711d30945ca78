"""Data to try the method on."""

from sc_droplasso.datasets._simulate import simulate

__all__ = ["simulate"]

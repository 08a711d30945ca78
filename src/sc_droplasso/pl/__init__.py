"""Plots, in plain matplotlib."""

from sc_droplasso.pl._genes import enrichment, panel, signature, stability
from sc_droplasso.pl._labels import clusters, confusion
from sc_droplasso.pl._path import cv, path
from sc_droplasso.pl._samples import comparison, samples

__all__ = [
    "clusters",
    "comparison",
    "confusion",
    "cv",
    "enrichment",
    "panel",
    "path",
    "samples",
    "signature",
    "stability",
]

"""Plots, in plain matplotlib."""

from sc_droplasso.pl._clusters import clusters
from sc_droplasso.pl._comparison import comparison
from sc_droplasso.pl._confusion import confusion
from sc_droplasso.pl._cv import cv
from sc_droplasso.pl._enrichment import enrichment
from sc_droplasso.pl._panel import panel
from sc_droplasso.pl._path import path
from sc_droplasso.pl._signature import signature
from sc_droplasso.pl._stability import stability

__all__ = ["clusters", "comparison", "confusion", "cv", "enrichment", "panel", "path", "signature", "stability"]

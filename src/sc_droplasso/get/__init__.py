"""Results as tables and objects."""

from sc_droplasso.get._clusters import clusters
from sc_droplasso.get._comparison import comparison
from sc_droplasso.get._cv_results import cv_results
from sc_droplasso.get._enrichment import enrichment
from sc_droplasso.get._explain import explain
from sc_droplasso.get._markers import markers
from sc_droplasso.get._model import model
from sc_droplasso.get._panel import panel
from sc_droplasso.get._probabilities import probabilities
from sc_droplasso.get._signature import signature

__all__ = [
    "clusters",
    "comparison",
    "cv_results",
    "enrichment",
    "explain",
    "markers",
    "model",
    "panel",
    "probabilities",
    "signature",
]

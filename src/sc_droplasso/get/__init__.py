"""Results as tables and objects."""

from sc_droplasso.get._annotation import clusters, explain, probabilities, terms
from sc_droplasso.get._comparison import comparison
from sc_droplasso.get._enrichment import enrichment
from sc_droplasso.get._fit import cv_results, markers, model, panel, signature
from sc_droplasso.get._samples import samples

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
    "samples",
    "signature",
    "terms",
]

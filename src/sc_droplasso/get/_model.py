"""`get.model`."""

from anndata import AnnData

from sc_droplasso._anndata.results.read import stored_fit, stored_model
from sc_droplasso._model.model import Model


def model(adata: AnnData, *, key: str = "droplasso") -> Model:
    """Return the fitted model by itself, to save or to predict with. It is whole even after genes were cut.

    Parameters
    ----------
    adata
        A fitted AnnData.
    key
        The `key_added` of the fit.

    Examples
    --------
    >>> sdl.get.model(pbmc).write("pbmc.h5")
    """
    return Model(stored_model(adata, key), None if isinstance(adata, Model) else stored_fit(adata, key)["model"])

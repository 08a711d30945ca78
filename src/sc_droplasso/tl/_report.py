"""`tl.report`."""

from os import PathLike

from anndata import AnnData

from sc_droplasso._anndata import frames
from sc_droplasso._anndata.references import AnyReference
from sc_droplasso._anndata.slots import check_key
from sc_droplasso._atomic import check_writable, write_whole

REPORT_ENDINGS = (".html", ".htm")


def report(
    adata: AnnData,
    path: str | PathLike[str],
    *,
    reference: AnyReference | None = None,
    groupby: str | None = None,
    key: str = "droplasso",
) -> None:
    """Write one HTML file on an annotation, a fit or a comparison, for someone who does not run Python.

    It says what was found, how far to trust it and every warning, then shows the evidence, and ends with a paragraph
    for the methods of a paper. It needs no network, and prints to PDF. :doc:`/report` shows one.

    Parameters
    ----------
    adata
        An AnnData with results. All that it holds are reported. The cells are drawn on the first of `X_umap`,
        `X_tsne`, `spatial` and `X_pca` that `obsm` has.
    path
        The file, ending in `.html`. It appears whole or not at all.
    reference
        What :func:`predict` was given. The report then lists the genes behind each label, and how accurate the
        reference is on its own cells.
    groupby
        The column of `obs` with the clusters. By default `leiden`, `louvain` or `seurat_clusters`, if there is one.
    key
        The `key_added` of the results.

    Examples
    --------
    >>> sdl.tl.report(pbmc, "pbmc.html", groupby="louvain")
    """
    from sc_droplasso._report.assemble import render  # It loads matplotlib.

    frames.check_anndata(adata)
    if not isinstance(path, str | PathLike):
        raise TypeError(f"`path` must be the name of a file, not {type(path).__name__}.")
    if not str(path).lower().endswith(REPORT_ENDINGS):
        raise ValueError(f"The report {str(path)!r} must end in .html.")
    check_writable(path)
    write_whole(path, render(adata, reference, groupby, check_key(key)))

"""`read_cells`: any file or folder of cells, as an AnnData."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Literal

import anndata as ad
import h5py
from anndata import AnnData

from sc_droplasso import _checks
from sc_droplasso._chunks.integrity import check_complete, unchanged
from sc_droplasso._io import stores
from sc_droplasso._io.count_table import Clues, read_count_table
from sc_droplasso._io.matrix_folder import is_matrix_file, read_matrix_folder
from sc_droplasso._io.text import named

Kind = Literal["anndata", "mudata", "loom_or_10x", "mtx", "table"]


def kind_of(path: Path) -> Kind:
    if not path.exists():
        raise FileNotFoundError(f"There is no file or folder {str(path)!r}.")
    if stores.is_store(path):
        with _naming_damage(path), stores.reading_store(path) as root:
            if "mod" in root:
                return "mudata"
            return "anndata" if path.is_dir() or "obs" in root else "loom_or_10x"
    if path.suffix.lower() in (".h5ad", ".h5mu", ".h5", ".loom"):
        raise ValueError(f"Cannot read {str(path)!r}: it is not an HDF5 file. Fetch or save it again.")
    return "mtx" if path.is_dir() or is_matrix_file(path) else "table"


def read_cells(
    path: str | PathLike[str], *, genes_in: Literal["rows", "columns"] | None = None, modality: str | None = None
) -> AnnData:
    """Read cells into memory, from any file or folder that the command reads.

    That is an .h5ad, .h5mu or .loom file, a .zarr store, a table of counts, or the output of a pipeline such as
    Cell Ranger (:doc:`/command_line` lists them). The format is told from the contents. Values stay as they are stored.

    Parameters
    ----------
    path
        The file or folder. Of a folder with several samples, name one's matrix file.
    genes_in
        Where a table of counts has its genes. By default that is told from names such as `ACTB` or Ensembl ids.
    modality
        The modality of an .h5mu file; by default the one with RNA.

    Examples
    --------
    >>> pbmc.to_df().T.to_csv("counts.csv")
    >>> sdl.read_cells("counts.csv").shape
    (700, 765)
    """
    if not isinstance(path, str | PathLike):
        raise TypeError(f"`path` must be the name of a file or folder, not {type(path).__name__}.")
    genes_in = None if genes_in is None else _checks.choice("genes_in", genes_in, ("rows", "columns"))
    if kind_of(path := Path(path)) in ("anndata", "mudata") and path.is_dir():
        group, _ = stores.cells_in(path, stores.open_store(path), modality)
        for name in ("X", "raw/X", *(f"layers/{layer}" for layer in group.get("layers", ()))):
            check_complete(group.get(name))
    return read_whole(path, modality, Clues(genes_in))


def read_whole(path: Path, modality: str | None = None, clues: Clues | None = None) -> AnnData:
    """Read any of the formats into memory. `clues` tell which way round a table is."""
    kind = kind_of(path)
    check_options(path, kind, modality, clues.genes_in if clues else None)
    if kind == "table":
        return read_count_table(path, clues or Clues())
    if kind == "mtx":
        return read_matrix_folder(path)
    with unchanged([path]), stores.reading_store(path) as root:
        group, modality = stores.cells_in(path, root, modality)
        with _naming_damage(path):
            if kind == "loom_or_10x":
                is_loom = isinstance(root.get("matrix"), h5py.Dataset)
                return stores.read_loom(root) if is_loom else stores.read_cell_ranger(root)
            if modality is None:
                return ad.read_zarr(path) if path.is_dir() else ad.read_h5ad(path)
            adata = ad.io.read_elem(group)
            adata.obs = stores.with_shared_columns(adata.obs, root, modality)
            return adata


def check_options(path: Path, kind: Kind, modality: str | None, genes_in: str | None) -> None:
    """Refuse an option that is meant for another kind of file."""
    if modality is not None and kind != "mudata":
        raise ValueError(f"`modality` is for .h5mu files, and {named(path)} is not one. Leave it out.")
    if genes_in is not None and kind != "table":
        raise ValueError(f"`genes_in` is for text tables, and {named(path)} is not one. Leave it out.")


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except BlockingIOError as error:
        raise OSError(f"{str(path)!r} is locked by a program that has it open for writing. Close it there.") from error
    except Exception as error:  # The readers raise whatever they happen to trip over.
        raise ValueError(
            f"Cannot read {str(path)!r} as an .h5ad, .h5mu or .loom file, a .zarr store or Cell Ranger output "
            f"({type(error).__name__}: {error})."
        ) from error

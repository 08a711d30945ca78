"""Files of cells, as an AnnData whose X is the one matrix that is needed."""

import dataclasses
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import anndata as ad
import h5py
import zarr
from anndata import AnnData

from sc_droplasso._anndata.frames import EMBEDDINGS
from sc_droplasso._anndata.inputs.matrix import choose_matrix, raw_var
from sc_droplasso._checks import closest_name
from sc_droplasso._chunks.completeness import check_complete
from sc_droplasso._chunks.files import unchanged
from sc_droplasso._cli.readers import stores
from sc_droplasso._cli.readers.count_table import read_count_table
from sc_droplasso._cli.readers.features import as_anndata
from sc_droplasso._cli.readers.hdf5_formats import is_loom, read_cell_ranger, read_loom
from sc_droplasso._cli.readers.matrix_folder import is_matrix_file, read_matrix_folder
from sc_droplasso._cli.readers.orientation import Clues
from sc_droplasso._messages import listing, logger

# Larger files are worked on from disk.
LARGE_BYTES = 250_000_000

Kind = Literal["anndata", "mudata", "loom_or_10x", "mtx", "table"]


def kind_of(path: Path) -> Kind:
    """Tell the formats apart."""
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
    path: Path,
    layer: str | None,
    use_raw: bool,
    counts_layer: str | None = None,
    *,
    modality: str | None = None,
    clues: Clues | None = None,
    columns: Collection[str] = (),
    obsm: Collection[str] = (),
) -> AnnData:
    """Return `obs`, `uns`, the chosen matrix with its `var`, and what there is of `obsm`.

    The call will use these `columns` of `obs`.
    """
    kind = kind_of(path)
    if modality is not None and kind != "mudata":
        raise ValueError(f"`--modality` is for .h5mu files, and {str(path)!r} is not one. Leave it out.")
    if clues is not None and clues.genes_in is not None and kind != "table":
        raise ValueError(f"`--genes-in` is for text tables, and {str(path)!r} is not one. Leave it out.")
    if kind in ("anndata", "mudata"):
        root = stores.open_store(path)
        if kind == "mudata":
            modality = stores.choose_modality(path, root, modality)
            logger.info(f"Reading the modality {modality!r} of {str(path)!r}.")
        group = root if modality is None else root["mod"][modality]
        if stores.has_plain_layout(group):
            name = _matrix_name(path, group, layer, use_raw, counts_layer)
            for column in columns if path.is_dir() else ():
                check_complete(group["obs"].get(closest_name(column, list(group["obs"]))))
            if _size(path) > LARGE_BYTES:
                logger.info(f"{str(path)!r} is large, so its matrix stays on disk.")
                return _open(root, modality, name, counts_layer, obsm)
            for used in [name] if counts_layer is None else [name, f"layers/{counts_layer}"]:
                check_complete(group[used])
        del root, group  # This closes the file.

    with unchanged([path] if stores.is_store(path) else []):
        whole = read_whole(path, modality, clues)
    values, _, var = choose_matrix(whole, layer, use_raw)
    _check_counts_layer(path, counts_layer, [name for name in whole.layers if name], use_raw)
    layers = {} if counts_layer is None else {counts_layer: whole.layers[counts_layer]}
    embeddings = {name: whole.obsm[name] for name in obsm if name in whole.obsm}
    return as_anndata(values, whole.obs, var, uns=whole.uns, layers=layers, obsm=embeddings)


def read_for_command(
    path: Path, options: dict[str, Any], clues: Clues, columns: list[str | None], with_embeddings: bool
) -> AnnData:
    """Read the cells, and take the options that only reading needs out of `options`."""
    return read_cells(
        path,
        options.pop("layer", None),
        options.pop("use_raw", False),
        options.get("counts_layer"),
        modality=options.pop("modality", None),
        clues=dataclasses.replace(clues, genes_in=options.pop("genes_in", None)),
        columns=list(filter(None, columns)),
        obsm=EMBEDDINGS if with_embeddings else (),
    )


def read_whole(path: Path, modality: str | None = None, clues: Clues | None = None) -> AnnData:
    """Read any of the formats into memory."""
    kind = kind_of(path)
    if kind == "table":
        return read_count_table(path, clues or Clues())
    if kind == "mtx":
        return read_matrix_folder(path)
    if kind == "mudata":
        with stores.reading_store(path) as root:
            modality = stores.choose_modality(path, root, modality)
            with _naming_damage(path):
                adata = ad.io.read_elem(root["mod"][modality])
                adata.obs = stores.with_shared_columns(adata.obs, root, modality)
                return adata
    with _naming_damage(path):
        if kind == "loom_or_10x":
            with stores.reading_store(path) as root:
                return read_loom(root) if is_loom(root) else read_cell_ranger(root)
        return ad.read_zarr(path) if path.is_dir() else ad.read_h5ad(path)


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


def _size(path: Path) -> int:
    return sum(file.stat().st_size for file in (path.rglob("*") if path.is_dir() else [path]))


def _check_counts_layer(path: Path, counts_layer: str | None, layers: list[str], use_raw: bool) -> None:
    if counts_layer is not None and counts_layer not in layers:
        raise KeyError(
            f"`counts_layer`: {str(path)!r} has no layer {counts_layer!r}. Its layers are: {listing(layers)}."
        )
    if counts_layer is not None and use_raw:
        raise ValueError("Pass either `counts_layer` or `use_raw=True`, not both: `.raw` has no layers.")


def _matrix_name(path: Path, group: Any, layer: str | None, use_raw: bool, counts_layer: str | None) -> str:
    layers = sorted(group.get("layers", ()))
    if layer is not None and use_raw:
        raise ValueError("Pass either `layer` or `use_raw=True`, not both.")
    _check_counts_layer(path, counts_layer, layers, use_raw)
    name = "X" if layer is None else f"layers/{layer}"
    name = "raw/X" if use_raw else name
    if name not in group:
        raise KeyError(f"{str(path)!r} has no {name!r}. Choose with `layer`; its layers are: {listing(layers)}.")
    return name


def _open(root: Any, modality: str | None, name: str, counts_layer: str | None, obsm: Collection[str]) -> AnnData:
    """Backed mode would load every layer, and does not exist for zarr."""
    if counts_layer is not None:
        raise ValueError("`counts_layer` cannot be read out of core. Leave it out: counts are then recovered from X.")
    group = root if modality is None else root["mod"][modality]
    values = ad.io.sparse_dataset(group[name]) if isinstance(group[name], h5py.Group | zarr.Group) else group[name]
    obs = ad.io.read_elem(group["obs"])
    var = ad.io.read_elem(group["var"])
    if modality is not None:
        obs = stores.with_shared_columns(obs, root, modality)
    if name == "raw/X":
        var = raw_var(ad.io.read_elem(group["raw/var"]), var)
    embeddings = {each: ad.io.read_elem(group["obsm"][each]) for each in obsm if each in group["obsm"]}
    return AnnData(values, obs=obs, var=var, uns=ad.io.read_elem(group["uns"]), obsm=embeddings)

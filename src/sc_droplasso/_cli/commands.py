"""What each command does."""

from pathlib import Path
from typing import Any

from sc_droplasso import get, tl
from sc_droplasso._cli import reading, writing
from sc_droplasso._cli.normalising import normalise_counts
from sc_droplasso._model.model import read_model


def fit(reference: Path, key: str, output: Path, **options: Any) -> None:
    """Fit, and save the model."""
    writing.check_output(output, [reference], None)
    adata = reading.read_cells(
        reference, options.pop("layer", None), options.pop("use_raw", False), options.get("counts_layer")
    )
    adata = normalise_counts(adata)
    tl.fit(adata, key, **options)
    get.model(adata).write(output)


def predict(query: Path, model: Path, output: Path, key_added: str = "droplasso", **options: Any) -> None:
    """Annotate, and save the new columns or an annotated copy."""
    writing.check_output(output, [query, model], (*writing.TABLES, ".h5ad"))
    fitted = read_model(model)
    adata = reading.read_cells(query, options.pop("layer", None), options.pop("use_raw", False))
    tl.predict(adata, fitted, key_added=key_added, **options)
    if output.suffix.lower() == ".h5ad":
        writing.write_annotated(query, adata, key_added, output)
    else:
        columns = list(adata.uns[key_added]["obs_columns"])
        writing.write_table(adata.obs[columns].rename_axis("cell").reset_index(), output)


def signature(model: Path, output: Path) -> None:
    """Save a model's weights as a table."""
    writing.check_output(output, [model], writing.TABLES)
    writing.write_table(get.signature(read_model(model)), output)

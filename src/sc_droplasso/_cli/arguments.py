"""The command line's arguments. Options that are not given are left to the defaults of `tl`."""

import argparse
import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from sc_droplasso import __version__

_FORMATS_HELP = "an .h5ad, .h5mu or .loom file, a .zarr store, a count table, or a pipeline's .h5, .mtx or folder"
_COLUMN = {"metavar": "COLUMN"}
_SWITCH = {"action": "store_true"}
_FILE = {"type": Path, "metavar": "FILE"}
_WHOLE = {"type": int, "metavar": "N"}
_NUMBER = {"type": float, "metavar": "X"}

_Options = dict[str, tuple[str, dict[str, Any]]]
_FORMAT: _Options = {
    "genes_in": ("where a count table has its genes (default: told by the names)", {"choices": ["rows", "columns"]}),
    "modality": ("the modality of an .h5mu file (default: the one with RNA)", {"metavar": "NAME"}),
}
_LABELS: _Options = {
    "labels": ("a table of cell names and labels, whose columns count as obs", _FILE),
    "description": ("a text of your own to store in the model file", {"metavar": "TEXT"}),
}
_MATRIX: _Options = {
    "layer": ("use this layer in place of X", {}),
    "use_raw": ("use raw.X", _SWITCH),
    "gene_symbols": ("the var column with the genes' names", _COLUMN),
    "n_jobs": ("threads (default: all cores)", _WHOLE),
}
_FIT: _Options = {
    "keep_prob": (
        "the chance that dropout keeps a value; several are cross-validated (default: 0.5)",
        {**_NUMBER, "nargs": "+"},
    ),
    "alpha": ("the L1 strength (default: chosen by cross-validation)", _NUMBER),
    "max_genes": ("use a panel of at most this many genes", _WHOLE),
    "min_depth": ("also train on copies downsampled to this many counts", _WHOLE),
    "counts_layer": ("the layer of raw counts to downsample", {"metavar": "LAYER"}),
    "cv": ("folds (default: 5)", _WHOLE),
    "cv_groups": ("the obs column, such as the donor, that is never split across folds", _COLUMN),
    "batch_key": ("the obs column of studies or batches, which are not to be learnt as types", _COLUMN),
    "terms": ("the obs column of ids in the Cell Ontology, or a table of labels and ids", {"metavar": "COLUMN"}),
    "cv_rule": ("1se takes a sparser model (default: best)", {"choices": ["best", "1se"]}),
    "family": ("classes or regression (default: by the column)", {"choices": ["binomial", "gaussian"]}),
    "positive": ("use up-regulated markers only", _SWITCH),
    "dropout_groups": (
        "the var column whose genes of one label are dropped together, or None (default: ribosomal, mitochondrial)",
        {"type": lambda name: None if name == "None" else name, **_COLUMN},
    ),
    "mask_var": ("the boolean var column of the genes that may be used", _COLUMN),
    "mask_obs": ("the boolean obs column of the cells to train on", _COLUMN),
    "groups": ("the classes to train on", {"nargs": "+", "metavar": "CLASS"}),
    "rng": ("the seed (default: 0)", _WHOLE),
}
_SOURCE: _Options = {"source": ("a folder or URL with the files of the ready-made references", {"metavar": "DIR"})}
_REFERENCES: _Options = {
    "tissue": (
        "a ready-made reference, such as body or lung; its first use downloads it",
        {"metavar": "NAME", "action": "append"},
    ),
    "model": ("a model file. Several references of any kind label together", {**_FILE, "action": "append"}),
    "profiles": ("a table of genes by types, on any scale; it is read as --markers is", {**_FILE, "action": "append"}),
    "markers": ("lists of markers: a table, a workbook, or a GMT, JSON or Garnett file", {**_FILE, "action": "append"}),
}
_PREDICT: _Options = {
    "adapt": ("let the query's own clusters correct the labels; for cells from another lab", _SWITCH),
    "groups": ("give only these classes, or those below these terms", {"nargs": "+", "metavar": "CLASS"}),
    "terms": ("a table of classes and their terms in the Cell Ontology", _FILE),
    "reject_novel": ("label cells that are unlike every class Unassigned", _SWITCH),
    "parents": ("a table of classes and their parents, for cells below --min-confidence", _FILE),
    "gene_map": ("a table of the query's gene names and the model's, such as orthologs", _FILE),
    "safe_names": ("name the score columns with letters, digits and _.- only", _SWITCH),
    "min_confidence": ("label cells below this probability Unassigned", _NUMBER),
    "vote_by": ("the obs column of clusters that each get their commonest label", _COLUMN),
    "groupby": ("the obs column of clusters, for the report (default: --vote-by, or leiden or the like)", _COLUMN),
    "key_added": ("the prefix of the new columns (default: droplasso)", {"metavar": "PREFIX"}),
}
_COMPARE: _Options = {
    "groupby": ("the obs column of cell types (default: all cells as one)", _COLUMN),
    "covariates": ("obs columns to allow for, such as the batch or the age", {"nargs": "+", **_COLUMN}),
    "conditions": ("the conditions to compare, the control first (default: all)", {"nargs": "+", "metavar": "NAME"}),
    "genes": ("also write a table with a row for each stable gene", _FILE),
    "all_genes": ("also write a table with every tested gene's fold change and p-value", _FILE),
    "composition": ("also write a table that tests each type's share of the cells", _FILE),
    "counts_layer": ("the layer of raw counts (default: they are recovered)", {"metavar": "LAYER"}),
    "min_cells": ("the fewest cells of a type in each condition (default: 10)", _WHOLE),
    "max_false": ("the expected number of false genes for a type (default: 1)", _NUMBER),
    "labels": _LABELS["labels"],
    "mask_var": _FIT["mask_var"],
    "dropout_groups": _FIT["dropout_groups"],
    "mask_obs": ("the boolean obs column of the cells to compare", _COLUMN),
    "rng": _FIT["rng"],
}
_QUIET: _Options = {"quiet": ("no remarks and no bars; warnings and errors remain", _SWITCH)}
_PIPELINE: _Options = {
    "report": ("also write a report (.html); for several queries an overview, and a report beside each table", _FILE),
    "summary": ("also write the counts, warnings and error of each input (.json)", _FILE),
    "strict": ("fail an input that draws a warning", _SWITCH),
    **_QUIET,
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"sc-droplasso: error: {message} (see {self.prog} --help)\n")


def parse(argv: Sequence[str] | None) -> dict[str, Any]:
    """Return the command and its options, or exit."""
    root = _Parser(prog="sc-droplasso", description="Learn sparse gene signatures, and annotate cells with them.")
    root.add_argument("--version", action="version", version=f"sc-droplasso {__version__}")
    commands = root.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(
            name, help=purpose, description=purpose, argument_default=argparse.SUPPRESS, allow_abbrev=False
        )

    fit = command("fit", "Fit a model to labelled cells.")
    fit.add_argument("inputs", type=Path, nargs=1, metavar="reference", help=_FORMATS_HELP)
    fit.add_argument("--key", required=True, metavar="COLUMN", help="the obs column to predict")
    _add_output(fit, "the model file (.h5)")
    _add(fit, _LABELS | _FIT | _MATRIX | _FORMAT | _PIPELINE)

    predict = command("predict", "Annotate cells with a reference.")
    predict.add_argument("inputs", type=Path, nargs="+", metavar="query", help=_FORMATS_HELP)
    outputs = predict.add_mutually_exclusive_group(required=True)
    _add_output(outputs, "a table (.csv, .tsv), or an annotated copy (.h5ad)", required=False)
    outputs.add_argument("--output-dir", type=Path, metavar="DIR", help="write DIR/<its stem>.csv for each query")
    _add(predict, _REFERENCES | _SOURCE | _PREDICT | _MATRIX | _FORMAT | _PIPELINE)

    compare = command("compare", "Find the cell types and genes that show a condition.")
    compare.add_argument("inputs", nargs="?", metavar="cells", help=_FORMATS_HELP)
    compare.add_argument("--key", required=True, metavar="COLUMN", help="the obs column with the condition or score")
    compare.add_argument("--sample-key", required=True, metavar="COLUMN", help="the obs column of donors or animals")
    _add_output(compare, "a table (.csv, .tsv)")
    _add(compare, _COMPARE | _MATRIX | _FORMAT | _PIPELINE)

    signature = command("signature", "List a model's genes and weights.")
    signature.add_argument("model", type=Path, help="the model file")
    _add_output(signature, "a table (.csv, .tsv) or gene sets (.gmt)")
    order = "the order of a class's genes (default: contribution)", {"choices": ["contribution", "coefficient"]}
    _add(signature, {"by": order} | _QUIET)

    references = command("references", "List the ready-made references, or save one for a machine with no network.")
    references.add_argument("tissue", nargs="?", metavar="NAME", help="the one whose types to list, or to save")
    _add_output(references, "the model file (.h5)", required=False)
    _add(references, _SOURCE | _QUIET)

    _add(command("compile", "Fill the cache of compiled code, for container images and clusters."), _QUIET)

    arguments = vars(root.parse_args(argv))
    if arguments["command"] == "compare":
        # `--conditions` takes any number of names, so a file that follows them ends up among them.
        if "inputs" not in arguments and len(arguments.get("conditions", ())) < 3:
            root.error("the following arguments are required: cells")
        arguments["inputs"] = [Path(arguments.get("inputs") or arguments["conditions"].pop())]
    if arguments["command"] == "predict" and _REFERENCES.keys().isdisjoint(arguments):
        root.error("a reference is required: --tissue, --model, --profiles or --markers")
    if arguments["command"] == "references" and "output" in arguments and "tissue" not in arguments:
        root.error("name the reference to save, such as body")
    if arguments["command"] == "predict":  # The shells of Windows leave patterns to the program.
        matches = ([] if os.path.lexists(path) else sorted(glob.glob(str(path))) for path in arguments["inputs"])  # noqa: PTH207
        pairs = zip(arguments["inputs"], matches, strict=True)
        arguments["inputs"] = [Path(each) for path, found in pairs for each in found or [path]]
    if len(arguments.get("inputs", ())) > 1 and "output" in arguments:
        root.error("several queries need --output-dir in place of --output")
    return arguments


def _add_output(command: Any, purpose: str, *, required: bool = True) -> None:
    command.add_argument("--output", "-o", type=Path, required=required, metavar="FILE", help=purpose)


def as_flags(message: str) -> str:
    """Respell the Python options that a message quotes, such as `use_raw=True`, as flags."""

    def flag(found: re.Match[str]) -> str:
        name = found[1]
        value = (found[2] or "").strip("'\"")
        if name not in {"key", "sample_key", *_SOURCE, *_FORMAT, *_MATRIX, *_FIT, *_PREDICT, *_COMPARE} - {"genes"}:
            return found[0]
        return f"`{_flag(name)}`" if value in ("", "True") else f"`{_flag(name)} {value}`"

    return re.sub(r"`(\w+)(?:=([^`]*))?`", flag, message)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add(command: argparse.ArgumentParser, options: _Options) -> None:
    for name, (purpose, settings) in options.items():
        command.add_argument(_flag(name), help=purpose, **settings)

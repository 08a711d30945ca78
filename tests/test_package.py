import ast
import os
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from numba import types
from numba.extending import is_jitted
from support import QUICK

import sc_droplasso as sdl

ROOT, PACKAGE = Path(__file__).parents[1], Path(sdl.__file__).parent
# A module may import from its own folder, and from any layer below its own.
LAYERS = [
    ["_cli"],
    ["_cli.readers"],
    ["tl"],
    ["_report"],
    ["pl"],
    ["get", "datasets"],
    ["_anndata.results"],
    ["_anndata.inputs"],
    ["_anndata", "_arrays"],
    ["_pipeline"],
    ["_inference"],
    ["_selection"],
    ["_model"],
    ["_components.adaptation", "_components.novelty", "_components.calibration"],
    ["_components.profiles", "_components.signature"],
    ["_data"],
    ["_data.units", "_data.genes"],
    ["_options", "_chunks", "_text"],
    ["_solver.solve", "_solver.sgd"],
    ["_solver.newton"],
    ["_solver.loss"],
    ["_solver"],
    ["_kernels"],
    ["_compiler"],
    ["_checks", "_threads", "_atomic", "_record", "_colors", "_constants"],
    ["_messages", "__version__"],
]
ON_ANNDATA = {"_cli", "_report", "pl", "tl", "get", "datasets", "_anndata"}
MAY_IMPORT = {
    "anndata": ON_ANNDATA,
    "pandas": ON_ANNDATA,
    "scanpy": set(),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def python(code, **options):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, **options)


def layer_of(parts):
    """The longest listed name that the module's own begins with."""
    names = [".".join(parts[:size]) for size in (2, 1)]
    return next((number, name) for name in names for number, layer in enumerate(LAYERS) if name in layer)


def test_imports_point_one_way():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for first, *rest in imports(path) if path != PACKAGE / "__init__.py" else ():
            if first == "sc_droplasso":
                ours, theirs = layer_of(parts), layer_of(rest)
                assert theirs[0] > ours[0] or theirs == ours or rest == ["_solver", "sgd"], f"{path} imports {rest}"
            elif first in MAY_IMPORT:
                assert parts[0] in MAY_IMPORT[first], f"{path} imports {first}"
                assert not any(part.startswith("_") for part in rest)


def test_no_private_folder_has_more_than_12_files():
    sizes = Counter(path.parent for path in PACKAGE.glob("_*/**/*.py"))
    assert len(sizes) > 10
    assert not {folder: size for folder, size in sizes.items() if size > 12}


def test_a_line_makes_one_assignment():
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Tuple):
                assert not isinstance(node.value, ast.Tuple), f"{path}, line {node.lineno}"


def test_every_public_name_has_an_example_and_a_place_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").split()
    for name in sdl.__all__:
        found = getattr(sdl, name)
        members = {f"{name}.{member}": getattr(found, member) for member in getattr(found, "__all__", ())} or {
            name: found
        }
        for dotted, member in members.items():
            assert ">>>" in member.__doc__
            assert dotted in manual


@pytest.mark.slow
def test_heavy_libraries_load_only_when_needed():
    loaded = "import sys; print(*sys.modules)"
    assert not {"numpy", "numba"} & set(python(f"import sc_droplasso._cli.main; {loaded}").stdout.split())
    modules = python(f"import sc_droplasso as sdl; sdl.tl.fit, sdl.get.model, sdl.DropLassoClassifier; {loaded}")
    assert not {"scanpy", "matplotlib", "distributed"} & set(modules.stdout.split())


@pytest.mark.slow
def test_it_compiles_once_and_works_where_nothing_can_be_written(tmp_path):
    copy = shutil.copytree(PACKAGE, tmp_path / "sc_droplasso", ignore=shutil.ignore_patterns("__pycache__"))
    # Permissions do not stop root, but a file in a folder's place does.
    for blocked in (tmp_path / "blocked", *{path.parent / "__pycache__" for path in copy.rglob("*.py")}):
        blocked.touch()
    code = (
        "import sc_droplasso as sdl; print(sdl.__file__, sdl.expected_loss([[1.0]], [1.0], [1.0], family='gaussian'))"
    )

    def compiles(home):
        inherited = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
        done = python(code, cwd=tmp_path, env=inherited | {"HOME": str(home), "XDG_CACHE_HOME": str(home)})
        assert done.stdout.split() == [str(copy / "__init__.py"), "0.5"]
        return done.stderr.count("Compiling")

    assert [compiles(tmp_path / name) for name in ("blocked", "home", "home")] == [1, 1, 0]


def test_no_kernel_returns_more_than_numbers_to_python(adata):
    """Ctrl-C would crash the interpreter there."""
    sdl.tl.fit(adata, "type", solver=sdl.ExactSolver(max_cells=90), **QUICK)
    modules = [module for name, module in sys.modules.items() if name.startswith("sc_droplasso.")]
    kernels = {value for module in modules for value in vars(module).values() if is_jitted(value)}
    returned = [(each.__name__, signature.return_type) for each in kernels for signature in each.nopython_signatures]
    assert "minimise" in dict(returned)
    for name, kind in returned:
        parts = kind.types if isinstance(kind, types.BaseAnonymousTuple) else [kind]
        assert all(isinstance(part, types.Number | types.Boolean | types.NoneType) for part in parts), name


@pytest.mark.slow
def test_the_quickstart(tmp_path):
    printed = python((ROOT / "tutorials" / "quickstart.py").read_text(encoding="utf-8"), cwd=tmp_path).stdout
    assert "CD79A" in printed
    assert "accuracy" in printed
    assert "novel_share" in printed
    assert (tmp_path / "droplasso_path.png").read_bytes().startswith(b"\x89PNG")

import ast
import graphlib
import os
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import pytest
from numba import types
from numba.extending import is_jitted
from support import QUICK

import sc_droplasso as sdl

ROOT, PACKAGE = Path(__file__).parents[1], Path(sdl.__file__).parent
# A module may import from its own layer and from those below it, as long as no two parts import each other.
LAYERS = [
    ["_cli"],
    ["tl", "pl", "get", "datasets", "_report"],
    ["_anndata", "_arrays", "_io"],
    ["_pipeline", "_model", "_components"],
    ["_data", "_chunks", "_solver", "_ontology"],
    [
        "_kernels",
        "_checks",
        "_threads",
        "_atomic",
        "_record",
        "_colors",
        "_constants",
        "_docs",
        "_messages",
        "__version__",
    ],
]
ON_ANNDATA = {"_cli", "_report", "pl", "tl", "get", "datasets", "_anndata", "_io"}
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


def test_imports_point_one_way():
    layer = {name: number for number, names in enumerate(LAYERS) for name in names}
    needs = defaultdict(set)
    for path in PACKAGE.rglob("*.py"):
        ours = path.relative_to(PACKAGE).with_suffix("").parts[0]
        for first, *rest in imports(path) if ours != "__init__" else ():
            if first == "sc_droplasso":
                assert layer[rest[0]] >= layer[ours], f"{path} imports {rest}"
                needs[ours] |= {rest[0]} - {ours}
            elif first in MAY_IMPORT:
                assert ours in MAY_IMPORT[first], f"{path} imports {first}"
                assert not any(part.startswith("_") for part in rest)
    graphlib.TopologicalSorter(needs).prepare()  # It raises on a cycle.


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

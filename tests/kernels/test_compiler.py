import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.extending import is_jitted
from support import QUICK, toy

import sc_droplasso as sdl
from sc_droplasso._cli.main import main
from sc_droplasso._kernels import compiler, csr
from sc_droplasso._kernels.compiler import Kernel
from sc_droplasso._kernels.csr import as_csr, as_rows

X = np.array([[1, 0, 2], [0, 0, 4]])
SUM = (
    "import numpy as np, sys; from sc_droplasso._kernels import csr; "
    f"print(*csr.row_sums(csr.as_csr(np.array({X.tolist()}, sys.argv[1]))))"
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiler, "unsaved", [])
    return tmp_path / "sc_droplasso"


def compiles(dtype=np.float32):
    """Call a kernel as a new process would. Tell whether it had to be compiled."""
    kernel, sums = Kernel(csr._row_sums.py_func), np.zeros(2)
    kernel(as_rows(as_csr(X.astype(dtype))), np.empty(0, bool), sums)
    assert sums.tolist() == [3, 4]
    return bool(kernel.stats.cache_misses)


def kernels():
    modules = [module for name, module in sys.modules.items() if name.startswith("sc_droplasso.")]
    return {value for module in modules for value in vars(module).values() if is_jitted(value)}


def start(dtype, **environment):
    command = [sys.executable, "-c", SUM, dtype]
    return subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def was_compiled(process):
    printed, logged = process.communicate()
    assert printed.split() == [b"3.0", b"4.0"], logged
    return b"Compiling" in logged


def test_each_signature_is_compiled_once(folder):
    assert [compiles(dtype) for dtype in (np.float32, np.float64) * 2] == [True, True, False, False]


@pytest.mark.parametrize(
    "damage",
    [lambda _: b"", lambda data: data[: len(data) // 2], lambda data: data[:-900] + bytes(100) + data[-800:]],
    ids=["empty", "cut", "overwritten"],
)
def test_a_damaged_file_is_replaced(folder, damage):
    compiles()
    for file in folder.iterdir():
        file.write_bytes(damage(file.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


def test_a_full_disk_leaves_no_file_and_no_error(folder, monkeypatch):
    def fail(path, data):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fail)
    assert compiles()
    assert not list(folder.iterdir())
    assert "row_sums" in compiler.unsaved


def test_a_filled_folder_is_read_though_it_cannot_be_written(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(compiler, "write_whole", None)
    monkeypatch.setattr(compiler, "folders", lambda: [folder / "absent", folder])
    assert not compiles()


@pytest.mark.slow
def test_processes_fill_it_at_once_and_a_copy_with_new_time_stamps_finds_it(tmp_path):
    shared = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    first = [start(dtype, **shared) for dtype in ("float32", "float64")]
    assert [was_compiled(each) for each in first] == [True, True]
    package = Path(sdl.__file__).parent
    ignore = shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(package, tmp_path / "src" / package.name, ignore=ignore, copy_function=shutil.copyfile)
    shared["PYTHONPATH"] = str(copy.parent)
    assert not was_compiled(start("float64", **shared))
    with (copy / "_kernels" / "lanes.py").open("a") as source:
        source.write("# Kernels take code from here.\n")
    assert was_compiled(start("float64", **shared))


def test_compiled_code_cannot_make_arrays():
    """The option has a private name. If numba ignored it, a kernel could."""

    def allocate():
        return np.zeros(3).sum()

    allocate.__module__ = csr.__name__
    assert numba.njit(allocate)() == 0
    with pytest.raises(numba.TypingError):
        Kernel(allocate)()


def test_float64_cells_reach_no_kernel(monkeypatch):
    adata, seen = toy(), set()
    adata.X = adata.X.astype(np.float64)
    for name, module in list(sys.modules.items()):
        # In `csr` itself, it serves to check the indices, and no value is read.
        if name.startswith("sc_droplasso.") and not name.endswith(".csr") and vars(module).get("as_rows") is as_rows:
            monkeypatch.setattr(module, "as_rows", lambda matrix: seen.add(matrix.dtype.name) or as_rows(matrix))
    sdl.tl.fit(adata, "type", **QUICK)
    sdl.tl.predict(adata.copy(), adata, adapt=True)
    assert seen == {"float32"}
    sdl.tl.fit(adata, "type", solver=sdl.ExactSolver(tol=1e-6), **QUICK)
    assert "float64" in seen


@pytest.mark.slow
def test_the_command_compiles_every_kernel(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    code = "from sc_droplasso._cli.main import main; raise SystemExit(main(['compile']))"
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert main(["compile"]) == 0
    saved = {file.name.partition("-")[0] for file in tmp_path.rglob("*.nbc")}
    assert saved == {each.__name__.strip("_") for each in kernels() if each.signatures} | {"probe"}
    assert "minimise" in saved
    quickstart = Path(__file__).parents[2] / "tutorials" / "quickstart.py"
    done = subprocess.run([sys.executable, quickstart], env=environment, cwd=tmp_path, capture_output=True, check=True)
    assert b"Compiling" not in done.stderr


def test_the_command_fails_if_nothing_is_kept(monkeypatch, capsys):
    monkeypatch.setattr("sc_droplasso._cli.commands._call_every_kernel", lambda _: None)
    monkeypatch.setattr(compiler, "unsaved", ["minimise"])
    assert main(["compile"]) == 1
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


FIT = """
import scanpy as sc, sc_droplasso as sdl
from sc_droplasso._kernels import jit
adata = sc.datasets.pbmc68k_reduced()
sdl.tl.fit(adata, "bulk_labels", use_raw=True)
sdl.tl.predict(adata, adata, use_raw=True, adapt=True)
print(jit.compiler is None, *adata.obs["droplasso_confidence"])
"""
# numba itself still needs these names. So each is taken away from our module alone, as a renaming would.
TAKE_AWAY = """
import importlib.machinery
source_to_code = importlib.machinery.SourceFileLoader.source_to_code
def get_code(self, name, get_code=importlib.machinery.SourceFileLoader.get_code):
    if name != "sc_droplasso._kernels.compiler":
        return get_code(self, name)
    source = self.get_data(self.path).decode()
    assert {name!r} in source or exit(3)
    return source_to_code(self, source.replace({name!r}, {name!r} + "_gone"), self.path)
importlib.machinery.SourceFileLoader.get_code = get_code
"""


def printed_by(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    is_stock, *numbers = done.stdout.split()
    return is_stock == "True", np.array(numbers, float)


@pytest.mark.parametrize(
    "name",
    [
        "codegen._tm",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("._data_layout", "._final_module", "compiled._reduce", "numba.core.serialize")
        ),
    ],
)
def test_stock_numba_steps_in_when_a_private_name_is_gone(name, tmp_path):
    code = "import numpy as np; from sc_droplasso._kernels import jit, csr; "
    code += f"print(jit.compiler is None, *csr.row_sums(csr.as_csr(np.array({X.tolist()}))))"
    is_stock, sums = printed_by(TAKE_AWAY.format(name=name) + code, NUMBA_CACHE_DIR=str(tmp_path))
    assert is_stock
    assert sums.tolist() == [3, 4]


@pytest.mark.slow
def test_stock_numba_gives_the_same_results(tmp_path):
    ours = printed_by(FIT)
    stock = printed_by(TAKE_AWAY.format(name="codegen._tm") + FIT, NUMBA_CACHE_DIR=str(tmp_path))
    assert (ours[0], stock[0]) == (False, True)
    np.testing.assert_allclose(stock[1], ours[1], atol=1e-4)

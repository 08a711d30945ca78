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
from sc_droplasso._compiler import cache
from sc_droplasso._compiler.pipeline import Kernel
from sc_droplasso._kernels import values
from sc_droplasso._kernels.rows import as_csr, as_rows

X = np.array([[1, 0, 2], [0, 0, 3]])
COUNT = (
    "import numpy as np, sys; from sc_droplasso._kernels import rows, values; "
    f"print(*values.detection_counts(rows.as_csr(np.array({X.tolist()}, sys.argv[1]))))"
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(cache, "unsaved", [])
    return tmp_path / "sc_droplasso"


def compiles(dtype=np.float32):
    """Call a kernel as a new process would. Tell whether it had to be compiled."""
    kernel, counts = Kernel(values._count_rows.py_func), np.zeros(3, np.int32)
    kernel(as_rows(as_csr(X.astype(dtype))), counts)
    assert counts.tolist() == [1, 0, 2]
    return bool(kernel.stats.cache_misses)


def kernels():
    modules = [module for name, module in sys.modules.items() if name.startswith("sc_droplasso.")]
    return {value for module in modules for value in vars(module).values() if is_jitted(value)}


def start(dtype, **environment):
    command = [sys.executable, "-c", COUNT, dtype]
    return subprocess.Popen(command, env=os.environ | environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE)


def was_compiled(process):
    printed, logged = process.communicate()
    assert printed.split() == [b"1", b"0", b"2"], logged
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
    assert "count_rows" in cache.unsaved


def test_a_filled_folder_is_read_though_it_cannot_be_written(folder, monkeypatch):
    compiles()
    monkeypatch.setattr(cache, "write_whole", None)
    monkeypatch.setattr(cache, "folders", lambda: [folder / "absent", folder])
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

    allocate.__module__ = values.__name__
    assert numba.njit(allocate)() == 0
    with pytest.raises(numba.TypingError):
        Kernel(allocate)()


def test_float64_cells_reach_no_kernel(monkeypatch):
    adata, seen = toy(), set()
    adata.X = adata.X.astype(np.float64)
    for name, module in list(sys.modules.items()):
        # In `rows` itself, it serves to check the indices, and no value is read.
        if name.startswith("sc_droplasso.") and not name.endswith(".rows") and vars(module).get("as_rows") is as_rows:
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
    assert saved == {each.__name__.strip("_") for each in kernels() if each.signatures}
    assert "minimise" in saved
    quickstart = Path(__file__).parents[2] / "tutorials" / "quickstart.py"
    done = subprocess.run([sys.executable, quickstart], env=environment, cwd=tmp_path, capture_output=True, check=True)
    assert b"Compiling" not in done.stderr


def test_the_command_fails_if_nothing_is_kept(monkeypatch, capsys):
    monkeypatch.setattr("sc_droplasso._cli.compiling._call_every_kernel", lambda _: None)
    monkeypatch.setattr(cache, "unsaved", ["minimise"])
    assert main(["compile"]) == 1
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err

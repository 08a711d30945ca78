"""How files are written, and opened while others use them."""

import errno
import gzip
import stat
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sc_droplasso as sdl
from sc_droplasso._atomic import replacing
from sc_droplasso._cli.main import main
from sc_droplasso._cli.writing import write_table


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_mode(tmp_path, mode):
    (path := tmp_path / "file").touch()
    path.chmod(mode)
    with replacing(path) as temporary:
        temporary.write_text("new")
        assert not temporary.stat().st_mode & ~mode & 0o077
    assert (stat.S_IMODE(path.stat().st_mode), path.read_text()) == (mode, "new")


def test_an_unwritable_folder_is_found_before_the_input_is_read(tmp_path, monkeypatch, capsys):
    def denied(*_, **__):  # Modes do not stop root.
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(Path, "touch", denied)
    assert main(["fit", "absent.h5ad", "--key", "type", "-o", str(tmp_path / "model.h5")]) == 1
    assert "no file can be made in its folder (Permission denied)" in capsys.readouterr().err


def test_the_given_name_decides_on_gzip_and_stays_out_of_the_header(tmp_path):
    (tmp_path / "packed.csv.gz").symlink_to("blob")
    (tmp_path / "plain.csv").symlink_to("other.gz")
    for name in ("packed.csv.gz", "plain.csv"):
        write_table(pd.DataFrame({"a": [1]}), tmp_path / name)
    packed = (tmp_path / "blob").read_bytes()
    assert gzip.decompress(packed) == (tmp_path / "other.gz").read_bytes() == b"a\n1\n"
    assert packed[3:8] == bytes(5)  # No flag for a name, and no time


def test_a_locked_model_file_is_read(fitted, tmp_path):
    fcntl = pytest.importorskip("fcntl")
    model = sdl.get.model(fitted)
    model.write(tmp_path / "model.h5")
    with (tmp_path / "model.h5").open("r+b") as held:
        fcntl.flock(held, fcntl.LOCK_EX)  # As HDF5 does for a program that may write
        np.testing.assert_array_equal(sdl.read_model(tmp_path / "model.h5").coef, model.coef)

"""Files that appear whole or not at all."""

import contextlib
import os
import secrets
import stat
from collections.abc import Iterator
from pathlib import Path


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Refuse a destination that cannot be written, before any work is spent on it."""
    target = _destination(path)
    _create_beside(target, path).unlink()  # File modes would miss read-only mounts and access lists.
    return target


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty file beside `path`, and move it into place if the block succeeds.

    Its name says nothing about the format. It takes over the mode and the group of the file that it replaces.
    """
    target = _destination(path)
    temporary = _create_beside(target, path)
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        _inherit(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_whole(path: str | os.PathLike[str], content: bytes) -> None:
    """Write a file that appears whole or not at all."""
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def _destination(path: str | os.PathLike[str]) -> Path:
    target = Path(path).resolve()
    if target.exists() and not target.is_file():
        raise ValueError(f"Cannot write {str(path)!r}: it exists and is not a regular file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {str(path)!r}: its folder does not exist.")
    return target


def _create_beside(target: Path, given: str | os.PathLike[str]) -> Path:
    temporary = target.with_name(f".{secrets.token_hex(6)}.partial")
    # What replaces a private file is private from the start.
    mode = stat.S_IMODE(target.stat().st_mode) | 0o600 if target.exists() else 0o666
    try:
        temporary.touch(mode, exist_ok=False)
    except OSError as error:
        raise type(error)(
            f"Cannot write {str(given)!r}: no file can be made in its folder ({error.strerror}). Choose another folder."
        ) from error
    return temporary


def _inherit(target: Path, temporary: Path) -> None:
    if not target.exists():
        return
    old = target.stat()
    # We may not be in that group, and some file systems have neither groups nor modes.
    with contextlib.suppress(OSError, AttributeError):
        os.chown(temporary, -1, old.st_gid)
    with contextlib.suppress(OSError):
        temporary.chmod(stat.S_IMODE(old.st_mode))

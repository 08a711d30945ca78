"""Compiled kernels on disk. Whatever is wrong with the cache costs a compilation, and no more.

numba's own cache trusts time stamps, and an index that two processes can cross. Here each kernel has one file, named
by a hash of all that its code depends on. The file appears whole or not at all, and carries a checksum.
"""

import contextlib
import functools
import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.serialize import dumps
from numba.misc.appdirs import AppDirs

from sc_droplasso._atomic import write_whole

_PACKAGE = Path(__file__).parents[1]
_CHECKSUM_SIZE = hashlib.sha256().digest_size

unsaved: list[str] = []  # The kernels that this process has compiled and could not keep


def folders() -> list[Path]:
    """Return where kernels are looked for. They are saved in the first that takes them."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR) / _PACKAGE.name]
    return [_PACKAGE / "__pycache__", Path(AppDirs("numba", appauthor=False).user_cache_dir) / _PACKAGE.name]


def folders_in_use() -> list[Path]:
    """Return those that hold any."""
    return [folder for folder in folders() if any(folder.glob("*.nbc"))]


@functools.cache
def _sources(part: str) -> str:
    """A kernel takes code and constants from its own part of the package, and from those that all share."""
    files = sorted({file for name in (part, "_kernels", "_compiler") for file in (_PACKAGE / name).rglob("*.py")})
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()


class KernelCache(NullCache):  # type: ignore[misc]
    """What a numba dispatcher asks before it compiles, and tells afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__name__.strip("_")
        # The sources are read now, for they may be replaced while this process runs.
        self._identity = function.__module__, function.__name__, _sources(function.__module__.split(".")[1])

    def load_overload(self, signature: Any, context: Any) -> CompileResult | None:
        """Return the kernel for these types, if a folder has it intact."""
        for folder in folders():
            with contextlib.suppress(OSError):
                stored = (folder / self._file_name(signature, context)).read_bytes()
                if stored[:_CHECKSUM_SIZE] == hashlib.sha256(stored[_CHECKSUM_SIZE:]).digest():
                    return CompileResult._rebuild(context, *pickle.loads(stored[_CHECKSUM_SIZE:]))
        return None

    def save_overload(self, signature: Any, compiled: CompileResult) -> None:
        """Keep it, if a folder will."""
        content = dumps(compiled._reduce())
        for folder in folders():
            with contextlib.suppress(OSError, ValueError):
                folder.mkdir(parents=True, exist_ok=True)
                file = folder / self._file_name(signature, compiled.target_context)
                write_whole(file, hashlib.sha256(content).digest() + content)
                return
        unsaved.append(self._name)

    def _file_name(self, signature: Any, context: Any) -> str:
        tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        options = int(numba.config.OPT), numba.config.BOUNDSCHECK
        key = repr((self._identity, str(signature), context.codegen().magic_tuple(), tools, options))
        return f"{self._name}-{hashlib.sha256(key.encode()).hexdigest()[:24]}.nbc"

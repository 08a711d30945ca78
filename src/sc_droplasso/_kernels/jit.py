"""How kernels are compiled: serial, without the GIL, and cached where a folder can be written.

A kernel that Python calls returns numbers alone, and writes the rest into its arguments. To return an array or a named
tuple, numba runs Python code, and crashes if Ctrl-C is raised there.
"""

import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from sc_droplasso._messages import logger

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
_KERNELS = Path(__file__).parent

if numba.config.DISABLE_JIT:
    raise ImportError("sc-droplasso's kernels exist in compiled form only. Unset NUMBA_DISABLE_JIT.")


@functools.cache
def _fingerprint(package: Path) -> str:
    """Numba notices a change only in a kernel's own file, but kernels inline code from their package and from here."""
    files = sorted({*package.rglob("*.py"), *_KERNELS.glob("*.py")})
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:8]


def allocating_kernel(function: Function, **options: Any) -> Function:
    """Compile a function that Python calls, and that makes arrays."""
    package = _KERNELS.parent / function.__module__.partition(".")[2].partition(".")[0]
    function.__qualname__ += f"_{_fingerprint(package)}"  # This names its files in the cache.
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS | options)(function))
    except RuntimeError:  # Neither the package nor the user's cache folder can be written.
        return cast(Function, numba.njit(**_OPTIONS | options)(function))


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, and that makes no arrays.

    It needs no reference counts, whose atomic updates would otherwise be paid on each call of a helper.
    """
    return allocating_kernel(function, _nrt=False)


def returning_arrays(function: Function) -> Function:
    """Compile a function only where kernels call it. For Python it stays as it is, so its loops belong in kernels."""
    return cast(Function, register_jitable(**_OPTIONS)(function))


def inlined(function: Function) -> Function:
    """Compile a function that only kernels call, and that makes no arrays."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(**options, **_OPTIONS)(function))


class _CompileNotice(event.Listener):
    """Explains the wait, once. Loading a kernel from the cache raises no compile event."""

    told = False

    def on_start(self, started: Any) -> None:
        # This hears of every library's functions, whose module may be None.
        if not self.told and str(started.data["dispatcher"].py_func.__module__).startswith("sc_droplasso."):
            self.told = True
            logger.info("Compiling for this machine. This takes some seconds and is cached for later runs.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())

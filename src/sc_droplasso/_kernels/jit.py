"""The two ways to compile a function. Both are serial and release the GIL.

Compiled code makes no arrays: its caller brings the memory. So it needs no reference counts, which are slow both to
compile and to run. A kernel that Python calls returns numbers alone, and writes the rest into its arguments. To return
an array or a named tuple, numba runs Python code, and crashes if Ctrl-C is raised there.
"""

import importlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from sc_droplasso._kernels import OPTIONS
from sc_droplasso._messages import logger

Function = TypeVar("Function", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:
    raise ImportError("sc-droplasso's kernels exist in compiled form only. Unset NUMBA_DISABLE_JIT.")


def _plus_one(value: int) -> int:
    return value + 1


def _probe(value: int) -> int:
    return 2 * _plus_one(value)


def _own_compiler() -> Any:
    """Return our own compiler if it works with this release of numba, or else None. The trial is cached too."""
    try:
        compiler = importlib.import_module("sc_droplasso._kernels.compiler")
        vars(_plus_one)["_numba_type_"] = compiler.callable_from_kernels(_plus_one, inline=True)
        if compiler.Kernel(_probe)(2) == 6:
            return compiler
    except Exception as error:  # A private name that has changed can raise anything.
        logger.debug(f"The package's own compiler failed: {error!r}")
    logger.info(f"With numba {numba.__version__}, compiling takes about twice as long. The results are the same.")
    return None


compiler = _own_compiler()


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Other kernels may call it too."""
    if compiler is not None:
        return cast(Function, compiler.Kernel(function))
    try:
        return numba.njit(function, cache=True, **OPTIONS)
    except RuntimeError:  # There is no folder in which numba can keep its cache.
        return numba.njit(function, **OPTIONS)


def inlined(function: Function) -> Function:
    """Compile a function into the kernels that call it. For Python it stays as it is."""
    if compiler is None:
        return register_jitable(forceinline=True, **OPTIONS)(function)
    vars(function)["_numba_type_"] = compiler.callable_from_kernels(function, inline=True)
    return function

"""The two ways to compile a function. Both are serial and release the GIL.

Compiled code makes no arrays: its caller brings the memory. So it needs no reference counts, which are slow both to
compile and to run. A kernel that Python calls returns numbers alone, and writes the rest into its arguments. To return
an array or a named tuple, numba runs Python code, and crashes if Ctrl-C is raised there.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from sc_droplasso._compiler.pipeline import Kernel, callable_from_kernels

Function = TypeVar("Function", bound=Callable[..., Any])

if numba.config.DISABLE_JIT:
    raise ImportError("sc-droplasso's kernels exist in compiled form only. Unset NUMBA_DISABLE_JIT.")


def kernel(function: Function) -> Function:
    """Compile a function that Python calls. Other kernels may call it too."""
    return cast(Function, Kernel(function))


def inlined(function: Function) -> Function:
    """Compile a function into the kernels that call it. For Python it stays as it is."""
    vars(function)["_numba_type_"] = callable_from_kernels(function, inline=True)
    return function

"""Our own way of driving numba, which halves the time of the first call. `jit` falls back on stock numba without it.

numba optimises each function and makes machine code of it, and does both again in every caller. Here a function that a
kernel calls is only translated, and the kernel is optimised once, with all of them in it. That takes private names of
numba, which is why they all stand in this file.

numba's own cache trusts time stamps, and has an index that two processes can corrupt. Here each kernel has one file,
named by a hash of all that its code depends on. The file appears whole or not at all, and carries a checksum. A damaged
cache only costs a compilation.
"""

import contextlib
import copy
import functools
import gc
import hashlib
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding as llvm
from numba import types
from numba.core.caching import NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult, Flags, compile_extra
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.serialize import dumps
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin
from numba.misc.appdirs import AppDirs

from sc_droplasso._atomic import write_whole
from sc_droplasso._kernels import OPTIONS
from sc_droplasso._messages import logger

_OPTIONS = {**OPTIONS, "nopython": True, "no_cfunc_wrapper": True, "_nrt": False}
# Kernels have no closures, array expressions or `with` blocks, and nothing to free.
_UNUSED_PASSES = {"InlineClosureLikes", "NopythonRewrites", "InlineOverloads", "WithLifting", "IRLegalization"}
_PACKAGE = Path(__file__).parents[1]
_CHECKSUM_SIZE = hashlib.sha256().digest_size

_log_once = functools.cache(logger.info)
unsaved: list[str] = []  # The kernels that this process has compiled and could not keep


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Skip the passes over single functions, because those over the whole module include them."""
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        """Optimise in one round. numba takes two, for reference counts that kernels do not have."""
        tuning = llvm.create_pipeline_tuning_options(speed_level=3)
        tuning.loop_vectorization = True
        passes = llvm.create_pass_builder(self.codegen._tm, tuning)
        passes.getModulePassManager().run(self._final_module, passes)


class _HelperLibrary(_KernelLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@functools.cache
def _remembering(context: Any) -> Any:
    """Return a typing context that looks up each call once. numba tries dozens of templates for every `+`."""
    remembering = copy.copy(context)
    known = functools.cache(lambda function, arguments: context.resolve_function_type(function, arguments, {}))

    def resolve(function: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(each, types.Type) for each in arguments):
            return context.resolve_function_type(function, arguments, keywords)
        return known(function, tuple(arguments))

    remembering.resolve_function_type = resolve
    return remembering


class _Pipeline(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        (pipeline,) = super().define_pipelines()
        pipeline.passes[:] = [(step, name) for step, name in pipeline.passes if step.__name__ not in _UNUSED_PASSES]
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        _log_once("Compiling for this machine. This takes some seconds and is cached for later runs.")
        kind = _HelperLibrary if self.state.flags.no_cpython_wrapper else _KernelLibrary
        self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        self.state.typingctx = _remembering(self.state.typingctx)
        # The compiler makes millions of objects, and the collector would walk the whole process again and again.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


def callable_from_kernels(function: Callable[..., Any], *, inline: bool) -> types.Function:
    """Return the type by which compiled code knows this function."""

    @functools.cache
    def translate(arguments: tuple[types.Type, ...]) -> CompileResult:
        flags = cpu_target.options.parse_as_flags(Flags(), _OPTIONS | {"forceinline": inline})
        flags.no_compile = True
        flags.no_cpython_wrapper = True
        contexts = cpu_target.typing_context, cpu_target.target_context
        return compile_extra(*contexts, function, arguments, None, flags, {}, pipeline_class=_Pipeline)

    class Template(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            # Without `unliteral`, it would be translated anew for each constant that is passed.
            return None if keywords else translate(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
    def call(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        translated = translate(signature.args)
        context.add_linking_libs([translated.library])
        return context.call_internal(builder, translated.fndesc, signature, values)

    return types.Function(Template)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A function that Python can call."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function, locals={}, targetoptions=dict(_OPTIONS), pipeline_class=_Pipeline)
        self._cache = KernelCache(function)
        self._in_kernels = callable_from_kernels(function, inline=False)

    @property
    def _numba_type_(self) -> types.Function:
        return self._in_kernels


def folders() -> list[Path]:
    """Return where kernels are looked for. They are saved in the first that takes them."""
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR) / _PACKAGE.name]
    return [_PACKAGE / "__pycache__", Path(AppDirs("numba", appauthor=False).user_cache_dir) / _PACKAGE.name]


@functools.cache
def _sources(part: str) -> str:
    """Return a hash of the code that a kernel can use: its own part of the package, and `_kernels`."""
    files = sorted({file for name in (part, "_kernels") for file in (_PACKAGE / name).rglob("*.py")})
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
        """Save the kernel in the first folder that can be written."""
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

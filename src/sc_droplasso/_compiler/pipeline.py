"""numba's compiler, less the work that it would repeat.

numba optimises each function and makes machine code of it, and does both again in every caller. Here a function that a
kernel calls is only translated, and the kernel is optimised once, with all of them in it. These classes override
private methods. Where a release of numba renames one, compiling gets slower and stays right.
"""

import copy
import functools
import gc
from collections.abc import Callable
from typing import Any

from llvmlite import binding as llvm
from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, CompileResult, Flags, compile_extra
from numba.core.registry import CPUDispatcher, cpu_target
from numba.core.typing.templates import AbstractTemplate
from numba.extending import lower_builtin

from sc_droplasso._compiler.cache import KernelCache
from sc_droplasso._messages import logger

# Sums may be reordered, so that they vectorise. NaN and infinity keep their meaning.
_OPTIONS = {
    "nopython": True,
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz"},
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
# Kernels have no closures, array expressions or `with` blocks, and nothing to free.
_UNUSED_PASSES = {"InlineClosureLikes", "NopythonRewrites", "InlineOverloads", "WithLifting", "IRLegalization"}


class _KernelLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """The passes over the whole module include these."""
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        """One round, where numba takes two for the sake of reference counts."""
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
        _explain_the_wait()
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


@functools.cache
def _explain_the_wait() -> None:
    logger.info("Compiling for this machine. This takes some seconds and is cached for later runs.")

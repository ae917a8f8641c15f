"""Compiling a kernel in less than half of Numba's usual time.

Numba prepares for all that Python allows, and has LLVM optimise each function three times, on its own and
again in every caller. A kernel needs less: it is loops, numbers and elements of arrays that it was given. So
it is optimised once, with its steps inside. LLVM does not vectorise its loops: see `numba_lanes`.
"""

import contextlib
import functools
import gc
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import binding
from numba import types
from numba.core import codegen, compiler, compiler_machinery, typed_passes
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import lower_builtin

from gespi_torch.kernels.backends.numba_jit import Function, jit
from gespi_torch.kernels.backends.numba_lowering import Lower

# Numba's passes for closures, `with` blocks, array expressions and the like, and for freeing memory.
_NEEDLESS = {
    "with_lifting",
    "inline_closure_likes",
    "rewrite_semantic_constants",
    "dead_branch_prune",
    "make_function_op_code_to_jit_function",
    "inline_inlinables",
    "literal_unroll",
    "LiteralPropagation",
    "nopython_rewrites",
    "ir_legalization",
}


def kernel(function: Function) -> Function:
    """`jit` of a function that allocates nothing, and indexes its arrays from the front."""
    return jit(function, pipeline_class=_Compiler, _nrt=False)


def inline(function: Function) -> Function:
    """A step that only kernels call. It becomes part of its caller, so vectors stay in registers."""
    compiled = functools.cache(functools.partial(_compile_step, function))

    class Call(templates.AbstractTemplate):
        key = function

        def generic(self, arguments: Any, keywords: Any) -> Any:
            return compiled(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(function, types.VarArg(types.Any))
    def call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        step = compiled(signature.args)
        context.active_code_library.add_linking_library(step.library)
        return context.call_internal(builder, step.fndesc, signature, arguments)

    templates.infer_global(function, types.Function(Call))
    return function


def _compile_step(function: Callable[..., Any], arguments: Any) -> Any:
    flags = compiler.Flags()
    flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.forceinline = True
    flags.error_model = "numpy"
    contexts = cpu_target.typing_context, cpu_target.target_context
    library = _Step(cpu_target.target_context.codegen(), function.__name__)
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, library, _Compiler)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):
    _name = "gespi_lowering"
    lowering_class = Lower


class _Kernel(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self.codegen._data_layout

    def _optimize_final_module(self) -> None:
        options = binding.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = False
        passes = binding.create_pass_builder(self.codegen._tm, options)
        passes.getModulePassManager().run(self._final_module, passes)


class _Step(_Kernel):
    """It is neither optimised nor turned into machine code, until it is part of a kernel."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Typing:
    """Numba's typing context, but it remembers the type of each call, which is slow to search for."""

    def __init__(self) -> None:
        self._signatures: dict[tuple[Any, ...], Any] = {}

    def __getattr__(self, name: str) -> Any:
        return getattr(cpu_target.typing_context, name)

    def resolve_function_type(self, function: Any, arguments: Any, keywords: Any) -> Any:
        call = function, *arguments, *dict(keywords).items()
        if call not in self._signatures:
            self._signatures[call] = cpu_target.typing_context.resolve_function_type(
                function, arguments, keywords
            )
        return self._signatures[call]


_TYPING = _Typing()


class _Compiler(compiler.CompilerBase):
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        kept = [(step, note) for step, note in pipeline.passes if step.name() not in _NEEDLESS]
        pipeline.passes = [(_Lowering if x is typed_passes.NativeLowering else x, note) for x, note in kept]
        pipeline.finalize()
        return [pipeline]

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        if self.state.library is None:
            self.state.library = _Kernel(self.state.targetctx.codegen(), function.__name__)
            self.state.library.enable_object_caching()
        self.state.typingctx = _TYPING
        with _no_collection():
            return super().compile_extra(function)


@contextlib.contextmanager
def _no_collection() -> Iterator[None]:
    """Compiling makes many objects, and each full collection would walk all of torch's too."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()

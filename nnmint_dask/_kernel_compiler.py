"""numba's compiler, made to optimise and assemble a kernel once, however deep the calls go.

By itself, numba gives every kernel a wrapper for Python and machine code, and then optimises and
assembles it again inside each of its callers. With `njit(cache=True)`, the first run after
installing takes half as long again. This, `_kernel_lowering` and `_kernel_cache` build on numba's
private classes, so check them before raising its upper bound.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

from llvmlite import binding as llvm
from numba.core import codegen, compiler, types, typing
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.target_extension import jit_registry

from nnmint_dask._kernel_lowering import TerseCompiler

_SMALL = 8_000  # bytes of LLVM bitcode
_WRAPPER = "_ZN7cpython"  # starts the name of the function that unpacks Python's arguments
_CONSTANTS = types.IntegerLiteral, types.BooleanLiteral
_helpers: dict[Any, "Kernel"] = {}


class _CalleeLibrary(codegen.JITCodeLibrary):
    """Only ever linked into a caller, and optimised there."""

    def _optimize_final_module(self) -> None:
        """A small one must shed its reference counting first, or hot loops would not inline it."""
        if len(self._final_module.as_bitcode()) < _SMALL:
            super()._optimize_final_module()

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _EntryLibrary(codegen.JITCodeLibrary):
    """Leaves the wrapper as it is: it is longer than most kernels, and has no loop."""

    def add_ir_module(self, ir_module: Any) -> None:
        for function in ir_module.functions:
            if function.name.startswith(_WRAPPER):
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(ir_module)

    def _optimize_functions(self, ll_module: Any) -> None:
        if not any(function.name.startswith(_WRAPPER) for function in ll_module.functions):
            super()._optimize_functions(ll_module)

    def serialize_using_object_code(self) -> Any:
        """No kernel links to this one, so a stub will do for the bitcode, which is slow to load."""
        (wrapper,) = (f.name for f in self.get_defined_functions() if f.name.startswith(_WRAPPER))
        stub = llvm.parse_assembly(f'define void @"{wrapper}"() {{ ret void }}')
        return self.name, "object", (self._get_compiled_object(), stub.as_bitcode())


class _EntryCompiler(TerseCompiler):
    def compile_extra(self, func: Any) -> Any:
        self.state.library = _EntryLibrary(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        with _helpers_as_callees():
            return super().compile_extra(func)


@contextmanager
def _helpers_as_callees() -> Iterator[None]:
    """numba compiles its own `np.empty`, `max` and so on for each type, and would assemble each.

    Other code is not affected: this holds the compiler's lock, and numba keeps them by our flags.
    """
    jit_registry["generic"] = lambda **options: partial(_helper, options)
    try:
        yield
    finally:
        jit_registry.pop("generic", None)


def _helper(options: dict[str, Any], function: Any) -> "Kernel":
    """Return one kernel for equal functions: numba defines one anew for each kind of caller."""
    held = [cell.cell_contents for cell in function.__closure__ or ()]
    key: Any = function
    if all(isinstance(value, types.Type) for value in held):
        key = function.__code__, id(function.__globals__), str(options), *held
    return _helpers.setdefault(key, Kernel(function, {}, options))


class Kernel(CPUDispatcher):
    """Python's calls go to `overloads`, which are cached. Other kernels' go to `as_callee`."""

    # numba's, of which its type stubs say too little.
    _cache: Any
    _compiler: Any
    targetctx: Any

    @classmethod
    def of(cls, function: Any) -> "Kernel":
        options = dict.fromkeys(("nopython", "nogil", "no_cfunc_wrapper"), True)
        return cls(function, {}, {**options, "error_model": "numpy"}, _EntryCompiler)

    @cached_property
    def as_callee(self) -> dict[tuple[Any, ...], Any]:
        return {}

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock:
            try:
                return super().compile(sig)
            finally:
                if end_turn := getattr(self._cache, "end_turn", None):
                    end_turn()

    def _compilation_chain_init_hook(self) -> None:
        """numba would search every installed package for extensions, even to load a kernel."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """numba asks this for the type of a call from another kernel."""
        python_signature, args = self._compiler.fold_argument_types(args, kws)
        # Each constant would compile it once more, as would a counter that starts at 0.
        args = tuple(a.literal_type if isinstance(a, _CONSTANTS) else a for a in args)
        if args not in self.as_callee:
            self.as_callee[args] = self._compile_callee(args)
        name, signature = self.py_func.__name__, self.as_callee[args].signature
        return typing.make_concrete_template(name, name, [signature]), python_signature, args, {}

    def get_overload(self, sig: Any) -> Any:
        """Return the key under which numba finds the code for such a call."""
        return self.as_callee[tuple(sig)].fndesc

    def _compile_callee(self, args: tuple[Any, ...]) -> Any:
        flags: Any = compiler.Flags()
        self.targetdescr.options.parse_as_flags(flags, self.targetoptions)
        flags.no_cpython_wrapper = flags.no_cfunc_wrapper = flags.no_compile = True
        library = _CalleeLibrary(self.targetctx.codegen(), self.py_func.__qualname__)
        contexts = self.typingctx, self.targetctx
        pipeline = TerseCompiler(*contexts, library, args, None, flags, {})
        result = pipeline.compile_extra(self.py_func)
        self.targetctx.insert_user_function(result.fndesc, result.fndesc, [library])
        return result

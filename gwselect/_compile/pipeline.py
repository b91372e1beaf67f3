"""Makes numba optimise each piece of code once, which halves the time that compiling takes.

By default numba optimises every function, turns it into machine code, and gives it a wrapper that
Python can call. Then it does the first two again inside each caller, and each caller's caller. Here
a function that compiled code calls, a *callee*, is only translated to LLVM's intermediate form. The
rest is done once, for the function that Python calls, the *entry*, together with all its callees.

An entry's machine code thus calls nothing of the package's outside itself. So it rounds alike
whether it is fresh or read from the cache, and whatever was compiled before it.

This rests on hooks that are private to numba. Where they are missing, numba's own pipeline is used.
"""

import gc
from collections.abc import Callable
from typing import Any

import numba
from numba.core import codegen, compiler
from numba.core.registry import CPUDispatcher

_HOOKS = "_optimize_final_module", "_finalize_final_module"


class _CalleeCode(codegen.JITCodeLibrary):
    """It is only ever linked into other code."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _EntryCode(codegen.JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        # The wrapper unpacks the arguments. It is long and runs once in a call, so it is not
        # optimised. It is marked before LLVM parses it, since afterwards older versions of llvmlite
        # would put the mark on its return value.
        if module.name == "wrapper":
            for function in module.functions:
                if not function.is_declaration:
                    function.attributes.add("noinline")
                    function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_final_module(self) -> None:
        # Internal linkage keeps the linker from using another entry's copy of a callee. It also
        # lets LLVM change how this copy takes its arguments, so it must not keep a name by which
        # other code could find it. numba's own functions are shared with other packages.
        for function in self._final_module.functions:
            if function.linkage.name == "linkonce_odr" and "gwselect" in function.name:
                function.linkage, function.name = "internal", f"{function.name}.own"
        super()._optimize_final_module()


class _Flags(compiler.Flags):
    """numba compares its flags at each call that it types, and is slow to fill in the defaults."""

    _values: dict[str, Any]

    def __hash__(self) -> int:
        return hash(frozenset(self._values))

    def __eq__(self, other: object) -> bool:
        return self._values == getattr(other, "_values", None)

    def copy(self) -> "_Flags":
        """numba compiles its own functions, such as `max`, anew for each copy that differs."""
        shared = _Flags(self)
        for name in "no_compile", "no_cpython_wrapper", "fastmath":
            shared.discard(name)
        return shared


class _Compiler(compiler.Compiler):
    def __init__(self, typing: Any, target: Any, _: Any, *others: Any) -> None:
        arguments, result, flags, local_types = others
        flags = _Flags(flags)
        flags.no_compile = callee = flags.no_cpython_wrapper
        code = (_CalleeCode if callee else _EntryCode)(target.codegen(), __name__)
        code.enable_object_caching()
        super().__init__(typing, target, code, arguments, result, flags, local_types)


class _Callee(CPUDispatcher):
    def add_overload(self, result: Any) -> None:
        # numba finds a callee by its entry point. This one has none, so its description stands in.
        result = result._replace(entry_point=result.fndesc)
        self.targetctx.insert_user_function(result.entry_point, result.fndesc, [result.library])
        self.overloads[tuple(result.signature.args)] = result


class _Entry(CPUDispatcher):
    def __init__(self, function: Any, local_types: Any, options: dict[str, Any]) -> None:
        self.callee = _Callee(function, {}, options | {"no_cpython_wrapper": True}, _Compiler)
        super().__init__(function, local_types, options, _Compiler)

    @property
    def _numba_type_(self) -> Any:
        """What compiled code sees under this function's name."""
        return self.callee._numba_type_

    def compile(self, signature: Any) -> Any:
        # numba makes millions of small objects, which the garbage collector would scan many times.
        collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile(signature)
        finally:
            if collecting:
                gc.enable()


def dispatcher_of(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """Return what `numba.njit` would, with these options."""
    hooks = all(hasattr(codegen.JITCodeLibrary, name) for name in _HOOKS)
    if hooks and hasattr(compiler.Flags(), "_values"):
        return _Entry(function, {}, options | {"nopython": True})
    return numba.njit(**options)(function)

"""A copy of a function in which `math`, and sets and dicts of numbers, accept tracers.

They are written in C and take only plain numbers. The copy has the same code, with stand-ins in its globals,
closure and constants, so nothing that another thread could see is changed.
"""

import dis
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from numbers import Real
from types import BuiltinFunctionType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from machines.expression.scalars import Traced, scalar_function
from machines.trace.closures import Closure, content_of, globals_in, instructions_in

_SAME = "exp expm1 exp2 log1p log2 log10 sqrt cbrt sin cos tan sinh cosh tanh erf erfc gamma"
_ALSO = "fabs fmod isnan isinf isfinite degrees radians"
_UFUNCS = {
    **{name: name for name in f"{_SAME} {_ALSO}".split()},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "pow": "power",
    "lgamma": "gammaln",
}
_log, _sqrt = scalar_function("log"), scalar_function("sqrt")
_MATH: dict[str, Callable[..., Any]] = {
    **{name: scalar_function(ufunc) for name, ufunc in _UFUNCS.items()},
    "log": lambda a, *base: _log(a) / _log(*base) if base else _log(a),
    "hypot": lambda *sides: _sqrt(sum(side * side for side in sides)),
}


def _math_function(name: str, *args: Any) -> Any:
    return (_MATH[name] if any(isinstance(arg, Traced) for arg in args) else getattr(math, name))(*args)


class _NumberSet(frozenset[Any]):
    def __contains__(self, x: Any) -> bool:
        if isinstance(x, Traced):
            return bool(reduce(operator.or_, (x == member for member in sorted(self))))
        return super().__contains__(x)


class _NumberMapping(Mapping[Any, Any]):
    def __init__(self, entries: dict[Any, Any]) -> None:
        self._entries = entries

    def __getitem__(self, x: Any) -> Any:
        if not isinstance(x, Traced):
            return self._entries[x]
        for key, value in self._entries.items():
            if x == key:
                return value
        raise KeyError(x)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


class _Module:
    def __init__(self, module: ModuleType, substitute: Callable[[Any], Any]) -> None:
        self.__module, self.__substitute = module, substitute

    def __getattr__(self, name: str) -> Any:
        return self.__substitute(getattr(self.__module, name))


def with_substitutes(function: Any, closure: Closure) -> Any:
    """The copy; or None if it could differ from the function by more than its arguments' type."""
    # `math` raises where compiled arithmetic gives NaN, and a copy would write to globals of its own.
    steps = {step.opname for code in closure.codes for step in instructions_in(code)}
    is_unsafe = "suppress" in closure.names or not steps.isdisjoint({"POP_EXCEPT", "STORE_GLOBAL"})
    return None if is_unsafe else _Substitution(closure).of(function)


class _Substitution:
    def __init__(self, closure: Closure) -> None:
        self._closure = closure
        self._copies: dict[FunctionType, FunctionType] = {}

    def of(self, value: Any) -> Any:
        if isinstance(value, BuiltinFunctionType) and value.__self__ is math and value.__name__ in _MATH:
            return partial(_math_function, value.__name__)
        if isinstance(value, ModuleType) and (value is math or not self._closure.is_fixed(value)):
            return _Module(value, self.of)
        if isinstance(value, FunctionType) and value.__code__ in self._closure.codes:
            return self._copies.get(value) or self._function(value)
        if isinstance(value, MethodType):
            return MethodType(self.of(value.__func__), value.__self__)
        if isinstance(value, partial):
            keywords = {name: self.of(each) for name, each in value.keywords.items()}
            return partial(self.of(value.func), *map(self.of, value.args), **keywords)
        if type(value) in (set, frozenset, dict) and value and all(isinstance(key, Real) for key in value):
            return _NumberMapping(value) if isinstance(value, dict) else _NumberSet(value)
        if isinstance(value, CodeType):
            return value.replace(co_consts=tuple(map(self.of, value.co_consts)))
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        code, originals = function.__code__, function.__closure__ or ()
        written = {step.argval for step in instructions_in(code) if step.opname == "STORE_DEREF"}
        cells = [
            cell if name in written else CellType()
            for name, cell in zip(code.co_freevars, originals, strict=True)
        ]
        space = dict(function.__globals__)
        # It is noted before it is filled, as functions may refer to each other.
        copy = self._copies[function] = FunctionType(self.of(code), space, closure=tuple(cells))
        space |= {name: self.of(space[name]) for name in globals_in(code) if name in space}
        for cell, original in zip(cells, originals, strict=True):
            if cell is not original:
                cell.cell_contents = self.of(content_of(original))
        copy.__defaults__ = tuple(map(self.of, function.__defaults__ or ()))
        copy.__kwdefaults__ = {name: self.of(each) for name, each in (function.__kwdefaults__ or {}).items()}
        vars(copy).update(vars(function))
        return copy


def tests_identity_of_truth(closure: Closure) -> bool:
    """Whether the code has `is True` or `is False`, which no tracer can answer."""

    def is_test(before: dis.Instruction, step: dis.Instruction) -> bool:
        return step.opname == "IS_OP" and isinstance(before.argval, bool)

    return any(any(map(is_test, steps, steps[1:])) for steps in map(instructions_in, closure.codes))

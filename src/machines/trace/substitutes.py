"""A copy of a function in which `math`, and sets and dicts of numbers, accept tracers.

Those are written in C and take only plain numbers. The copy has the same code as the function, with
substitutes in its globals, its closure and its constants, and so have the helpers that it calls. Nothing
that another thread could see is changed. A trace of the copy is checked against the function itself.
"""

import builtins
import inspect
import math
import operator
import traceback
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from numbers import Number, Real
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FunctionType,
    MappingProxyType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any, TypeAlias

from machines.expression.scalars import Scalar, Traced, scalar_function
from machines.trace.bytecode import globals_in, has_instruction, instructions_in
from machines.trace.closures import Closure, content_of

# Whatever a user's function may read. It is used only as that function uses it.
_Value: TypeAlias = Any

_NAMED_AS_IN_NUMPY = (
    *("exp", "expm1", "exp2", "log1p", "log2", "log10", "sqrt", "cbrt", "erf", "erfc", "gamma"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", "degrees", "radians"),
    *("fabs", "fmod", "isnan", "isinf", "isfinite"),
)
_UFUNCS = {
    **{name: name for name in _NAMED_AS_IN_NUMPY},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
    "pow": "power",
    "lgamma": "gammaln",
}
_log = scalar_function("log")
_sqrt = scalar_function("sqrt")
# The functions of `math`, for tracers.
_MATH: dict[str, Callable[..., Scalar]] = {
    **{name: scalar_function(ufunc) for name, ufunc in _UFUNCS.items()},
    "log": lambda a, *base: _log(a) / _log(*base) if base else _log(a),
    "hypot": lambda *sides: _sqrt(sum(side * side for side in sides)),
}
# Python looks these up on an object's class, so a stand-in's `__getattr__` would never see them.
_SPECIAL_METHODS = ("call", "getitem", "iter", "len", "contains", "eq", "hash", "bool", "instancecheck")


def with_substitutes(function: Callable[..., object], closure: Closure, in_objects: bool) -> _Value:
    """The copy of a function.

    With `in_objects`, the substitutes also reach the methods and attributes of the user's own objects and
    classes, and the functions kept in lists and dicts. The copy then sees stand-ins for those objects, which
    some code could tell from the real ones, so this is the second thing to try.
    """
    return partial(_call_copy, _Substitution(closure, in_objects).of(function))


def _call_copy(copy: Callable[..., object], *args: object) -> object:
    """Its frame marks where the user's code begins on the stack."""
    return copy(*args)


def _math_function(name: str, *args: Scalar) -> Scalar:
    """A function of `math`. That raises where compiled arithmetic gives NaN or infinity.

    So if the caller might catch the exception, the real function is called, which refuses a tracer.
    """
    takes_tracers = any(isinstance(arg, Traced) for arg in args) and not _may_be_caught()
    function: Callable[..., Scalar] = _MATH[name] if takes_tracers else getattr(math, name)
    return function(*args)


def _may_be_caught() -> bool:
    """Whether any of the user's functions that are now running has a `try` or a `with`."""
    for frame, _ in traceback.walk_stack(inspect.currentframe()):
        if frame.f_code is _call_copy.__code__:
            break
        if has_instruction(frame.f_code, "POP_EXCEPT"):
            return True
    return False


class _NumberSet(frozenset[float]):
    """A set that answers `t in {...}` by comparing, since a tracer has no hash."""

    def __contains__(self, x: object) -> bool:
        if isinstance(x, Traced):
            return bool(reduce(operator.or_, (x == member for member in sorted(self))))
        return super().__contains__(x)


class _NumberMapping(Mapping[Scalar, object]):
    """The same for a dict whose keys are numbers."""

    def __init__(self, entries: Mapping[Scalar, object]) -> None:
        self._entries = entries

    def __getitem__(self, x: Scalar) -> object:
        if not isinstance(x, Traced):
            return self._entries[x]
        for key, value in self._entries.items():
            if x == key:
                return value
        raise KeyError(x)

    def __iter__(self) -> Iterator[Scalar]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


class _Substitution:
    """Makes the substitute for each thing that a function reads, once."""

    def __init__(self, closure: Closure, in_objects: bool) -> None:
        self._closure = closure
        self._in_objects = in_objects
        self._copies: dict[FunctionType, FunctionType] = {}
        # By the id of the original, which is kept too, so that the id is not used again.
        self._stand_ins: dict[int, tuple[object, object]] = {}
        self._originals: dict[int, object] = {}

    def of(self, value: _Value) -> _Value:
        """The substitute for a value, or the value itself if it needs none."""
        if id(value) in self._originals:
            return value
        if isinstance(value, BuiltinFunctionType | FunctionType | MethodType | partial):
            return self._of_callable(value)
        if isinstance(value, CodeType):
            return value.replace(co_consts=tuple(map(self.of, value.co_consts)))
        if type(value) in (set, frozenset, dict) and value and all(isinstance(key, Real) for key in value):
            return _NumberMapping(self._of_members(value)) if isinstance(value, dict) else _NumberSet(value)
        if self._needs_stand_in(value):
            return self._stand_in(value)
        return self._of_members(value) if type(value) in (list, tuple, dict) else value

    def _of_callable(self, value: _Value) -> _Value:
        if isinstance(value, FunctionType):
            # A copy would assign to globals of its own.
            code = value.__code__
            if code not in self._closure.codes or has_instruction(code, "STORE_GLOBAL"):
                return value
            return self._copies.get(value) or self._copy(value)
        if isinstance(value, MethodType):
            function = self.of(value.__func__)
            return value if function is value.__func__ else MethodType(function, self.of(value.__self__))
        if isinstance(value, partial):
            keywords = {name: self.of(each) for name, each in value.keywords.items()}
            return partial(self.of(value.func), *map(self.of, value.args), **keywords)
        is_math = value.__self__ is math and value.__name__ in _MATH
        return partial(_math_function, value.__name__) if is_math else value

    def _copy(self, function: FunctionType) -> FunctionType:
        code = function.__code__
        # A variable that the function assigns to must stay shared, and `super()` needs the real class.
        shared = {step.argval for step in instructions_in(code) if step.opname == "STORE_DEREF"}
        originals = function.__closure__ or ()
        cells = [
            cell if name in shared or name == "__class__" else CellType()
            for name, cell in zip(code.co_freevars, originals, strict=True)
        ]
        namespace = dict(function.__globals__)
        if has_instruction(code, "IMPORT_NAME"):
            namespace["__builtins__"] = vars(builtins) | {"__import__": self._import}
        # It is noted before it is filled, since functions may refer to each other.
        copy = self._copies[function] = FunctionType(self.of(code), namespace, closure=tuple(cells))
        namespace |= {name: self.of(namespace[name]) for name in globals_in(code) if name in namespace}
        for cell, original in zip(cells, originals, strict=True):
            if cell is not original:
                cell.cell_contents = self.of(content_of(original))
        copy.__defaults__ = tuple(map(self.of, function.__defaults__ or ()))
        copy.__kwdefaults__ = {name: self.of(each) for name, each in (function.__kwdefaults__ or {}).items()}
        vars(copy).update(vars(function))
        return copy

    def _import(self, *args: _Value) -> _Value:
        return self.of(builtins.__import__(*args))

    def _of_members(self, container: _Value) -> _Value:
        """A list, tuple or dict with substitutes in it. It is read-only, because a write would be lost."""
        if not self._in_objects:
            return container
        if id(container) not in self._stand_ins:
            # It may contain itself.
            self._stand_ins[id(container)] = container, container
            members = list(container.values() if isinstance(container, dict) else container)
            substitutes = tuple(map(self.of, members))
            if any(map(operator.is_not, members, substitutes)):
                is_dict = isinstance(container, dict)
                copy = MappingProxyType(dict(zip(container, substitutes, strict=True))) if is_dict else None
                self._stand_ins[id(container)] = container, copy or substitutes
        return self._stand_ins[id(container)][1]

    def _needs_stand_in(self, value: object) -> bool:
        if isinstance(value, ModuleType):
            return value is math or not self._closure.is_fixed(value)
        # A stand-in has no arithmetic, so a member of an `IntEnum` must stay as it is.
        if not self._in_objects or isinstance(value, Number | str):
            return False
        kind = value if isinstance(value, type) else type(value)
        return type(value) is SimpleNamespace or not self._closure.is_fixed(kind)

    def _stand_in(self, original: object) -> object:
        """An object that passes everything on to the original, and gives substitutes for the answers."""
        if id(original) not in self._stand_ins:
            members: dict[str, object] = {
                "__class__": property(lambda _: type(original)),
                "__getattr__": lambda _, name: self._attribute(original, name),
                "__setattr__": lambda _, name, value: setattr(original, name, self._original(value)),
            }
            for name in (f"__{name}__" for name in _SPECIAL_METHODS):
                if any(vars(base).get(name) for base in type(original).__mro__):
                    members[name] = self._special_method(original, name)
            stand_in = type("StandIn", (), members)()
            self._stand_ins[id(original)] = original, stand_in
            self._originals[id(stand_in)] = original
        return self._stand_ins[id(original)][1]

    def _original(self, value: object) -> object:
        return self._originals.get(id(value), value)

    def _attribute(self, original: object, name: str) -> object:
        declared = inspect.getattr_static(type(original), name, None)
        if isinstance(declared, property):
            return self.of(self.of(declared.fget)(self.of(original)))
        return self.of(getattr(original, name))

    def _special_method(self, original: object, name: str) -> Callable[..., object]:
        method = inspect.getattr_static(type(original), name)
        is_run_as_copy = name in ("__call__", "__getitem__") and isinstance(method, FunctionType)

        def forward(stand_in: object, *args: object, **keywords: object) -> object:
            if is_run_as_copy and (copy := self.of(method)) is not method:
                return self.of(copy(stand_in, *args, **keywords))
            result = method(original, *map(self._original, args), **keywords)
            return map(self.of, result) if name == "__iter__" else self.of(result)

        return forward

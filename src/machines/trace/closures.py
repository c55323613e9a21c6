"""What a function reads besides its arguments. A trace holds only while all of that stays as it was."""

import dis
import marshal
import os
import random
import sys
import sysconfig
from array import array
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from operator import call, is_not, ne
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

import numpy as np

from machines.model.series import Series
from machines.model.system import Checks

_STANDARD = sysconfig.get_path("stdlib")
_INSTALLED = ("site-packages", "dist-packages")
_BESIDE = os.path.join(Path(__file__).parents[2], "")
_DEPTH = 24
_LONGEST_COPIED = 8
_PLAIN = frozenset({float, int, bool, str, type(None), np.float64})
_BY_TEXT = ("getattr", "attrgetter", "vars", "__dict__")
_MAPPINGS = (dict, MappingProxyType)
# What a check has seen, if it must read the very object that it keeps.
_ITSELF = object()


def watching(checks: Checks) -> Callable[[], bool]:
    """A function that says whether anything has changed. Each run asks, so its loops are all in C."""
    names, objects = ([c[k] for c in checks.values() if c[1] is _ITSELF] for k in (0, 2))
    others, seen = ([c[k] for c in checks.values() if c[1] is not _ITSELF] for k in (0, 1))
    return lambda: any(map(is_not, map(call, names), objects)) or any(map(ne, map(call, others), seen))


def is_stale(checks: Checks) -> bool:
    return watching(checks)()


class Closure:
    """Functions with equal `key` compute the same, for as long as `checks` hold."""

    def __init__(self, function: Any) -> None:
        self.checks: Checks = {}
        self.generators: list[Any] = []
        self._seen: dict[int, Any] = {}
        self.names: dict[str, None] = {}
        self.codes: set[CodeType] = set()
        self._undo: dict[Hashable, Callable[[], Any]] = {}
        self._package = _package_of(getattr(function, "func", function))
        # The namespaces of modules and classes, each with the names that have been looked up in it.
        self._spaces: list[tuple[Any, set[str]]] = []
        self.key = self._freeze(function, _DEPTH), *self._members_named()

    def _members_named(self) -> Iterator[Hashable]:
        """Any code that was met may read any module or class that was met, and so lead to more code."""
        progress = None
        while progress != (progress := (len(self.names), len(self._spaces))):
            for space, done in self._spaces:
                names = [name for name in self._may_be_read(space) if name not in done]
                done.update(names)
                yield self._named(space, _DEPTH, names)

    def _may_be_read(self, space: Any) -> list[str]:
        """Python calls special methods without naming them, and `getattr` may be given any name."""
        is_any = not self.names.keys().isdisjoint(_BY_TEXT)
        return [
            name
            for name, member in list(space.items())
            if name in self.names or (isinstance(member, FunctionType) if name[:2] == "__" else is_any)
        ]

    def _watch(self, place: Hashable, read: Callable[[], Any], keep: Any, undo: Any = None) -> Any:
        self.checks[place] = (read, read(), keep)
        if undo:
            self._undo[place] = undo
        return self.checks[place][1]

    def changed(self) -> list[Hashable]:
        return [place for place, check in self.checks.items() if is_stale({place: check})]

    def restore(self) -> None:
        """Take back what the function wrote while it was being tried, so that a run starts from before."""
        for place in self.changed():
            if place in self._undo:
                self._undo[place]()

    def is_fixed(self, value: Any) -> bool:
        """Whether it belongs to Python or to another installed package, which nobody edits between runs."""
        package = _package_of(value)
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        if _is_installed(file):
            return package != self._package or package in ("machines", "wiring", "numpy", "scipy", "pandas")
        return package in ("machines", "wiredyn", "wiring") or (
            package in sys.stdlib_module_names and (file or _STANDARD).startswith(_STANDARD)
        )

    def _freeze(self, value: Any, depth: int) -> Any:
        if isinstance(value, np.void | array):
            return _Same(value), self._watch(id(value), value.tobytes, value)
        if value is None or isinstance(value, str | bytes | int | float | complex | np.generic):
            return type(value), value
        if isinstance(value, ModuleType | type) and id(value) not in self._seen and not self.is_fixed(value):
            owners = [part for part in getattr(value, "__mro__", [value]) if not self.is_fixed(part)]
            for owner in owners:
                self._spaces.append((vars(owner), set()))
                # A new member may hide that of a base class, or a default.
                self._watch(id(owner), vars(owner).__len__, owner)
            self._seen[id(value)] = value
        if depth <= 0 or id(value) in self._seen or isinstance(value, ModuleType | type | Series):
            return _Same(value)
        self._seen[id(value)] = value
        return self._parts(value, depth - 1)

    def _parts(self, value: Any, depth: int) -> Any:
        if isinstance(value, FunctionType):
            if self.is_fixed(value):
                return _Same(value), self._freeze(getattr(value, "__wrapped__", None), depth)
            return self._function(value, depth)
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            self.generators.append(value)
            return _Same(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            undo = partial(np.copyto, value, value.copy()) if value.size <= _LONGEST_COPIED else None
            return (
                value.shape,
                value.dtype.str,
                self._watch(id(value), lambda: hash(value.tobytes()), value, undo),
            )
        if hasattr(type(value), "to_numpy"):
            return _Same(value), self._watch(id(value), lambda: _table_digest(value), value)
        if isinstance(value, (*_MAPPINGS, list, set, tuple, deque, np.ndarray)):
            return self._freeze(type(value), depth), self._container(value, depth)
        if isinstance(value, MethodType):
            return self._freeze(value.__func__, depth), self._freeze(value.__self__, depth)
        if isinstance(value, partial):
            return self._freeze((value.func, value.args, value.keywords), depth)
        if isinstance(value, staticmethod | classmethod | property):
            return self._freeze(value.fget if isinstance(value, property) else value.__func__, depth)
        return _Same(value), self._attributes(value, depth)

    def _container(self, value: Any, depth: int) -> Any:
        if type(value) in (list, tuple, dict) and len(value) > _LONGEST_COPIED and _digest(value) is not None:
            # Thousands of boxes may read one long list, so none of them keeps a copy.
            return self._watch(id(value), lambda: _digest(value), value)
        if not isinstance(value, tuple):
            kept = list(_members(value))
            self._watch(
                id(value), lambda: list(map(id, _members(value))), kept, partial(_refill, value, kept)
            )
        members = tuple(self._freeze(member, depth) for member in _members(value))
        return members, self._freeze(getattr(value, "__dict__", None), depth)

    def _function(self, function: FunctionType, depth: int) -> Any:
        self.names |= dict.fromkeys(_names_in(function.__code__))
        self.codes.add(function.__code__)
        file = function.__code__.co_filename
        if not (_is_installed(file) or file.startswith(_BESIDE)):
            # A notebook's autoreload puts new code into the old function.
            kept = function.__code__, function.__defaults__
            self._watch(id(function), partial(_version, function), kept)
        cells = []
        for cell in function.__closure__ or ():
            content = content_of(cell)
            self.checks[id(cell)] = partial(content_of, cell), _ITSELF, content
            self._undo[id(cell)] = partial(setattr, cell, "cell_contents", content)
            cells.append(self._freeze(content, depth))
        defaults = self._freeze((function.__defaults__, function.__kwdefaults__), depth)
        imported = self._named(sys.modules, depth, _imports_in(function.__code__))
        own = self._freeze(function.__dict__, depth) if function.__dict__ else None
        return (
            function.__code__,
            *cells,
            defaults,
            own,
            imported,
            self._named(function.__globals__, depth, globals_in(function.__code__)),
        )

    def _named(self, space: Any, depth: int, names: Any) -> Any:
        """The entries of a namespace that have these names."""
        found = [name for name in names if name in space]
        for name in found:
            if not (isinstance(space[name], ModuleType | FunctionType) and self.is_fixed(space[name])):
                self.checks[id(space), name] = partial(space.get, name), _ITSELF, space[name]
                if isinstance(space, dict):
                    self._undo[id(space), name] = partial(space.__setitem__, name, space[name])
        return tuple((name, self._freeze(space[name], depth)) for name in found)

    def _attributes(self, value: Any, depth: int) -> Any:
        holds_data = isinstance(value, Collection) or type(value).__name__.endswith("Namespace")
        if self.is_fixed(type(value)) and not holds_data:
            # An interpolator's arrays can be changed in place; the rest of a library's object is its own.
            arrays = [
                part for part in getattr(value, "__dict__", {}).values() if isinstance(part, np.ndarray)
            ]
            return self._freeze(tuple(arrays), depth)
        declared = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
        slots = [name for name in declared if not name.startswith("__") and hasattr(value, name)]
        for name in slots:
            held = getattr(value, name)
            undo = partial(object.__setattr__, value, name, held)
            self._watch((id(value), name), lambda name=name: id(getattr(value, name)), held, undo)  # type: ignore[misc]
        parts = (type(value), getattr(value, "__dict__", None), *(getattr(value, name) for name in slots))
        return self._freeze(parts, depth)

    def random_state(self) -> Any:
        """The state of every source of random numbers that the function could draw from."""
        states: list[Any] = [random.getstate()]
        for source in [sys.modules.get("numpy.random"), *self.generators]:
            if isinstance(source, random.Random):
                with suppress(NotImplementedError):
                    states.append(source.getstate())
            elif isinstance(source, np.random.Generator):
                states.append(repr(source.bit_generator.state))
            elif source is not None:
                state: Any = source.get_state()
                states.append((state[1].tobytes(), *state[2:]))
        return states


class _Same:
    """Compares an object by identity, and keeps it alive so that its id is not used again."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _is_installed(file: str) -> bool:
    return any(folder in file for folder in _INSTALLED)


def _version(function: FunctionType) -> tuple[int, int]:
    return id(function.__code__), id(function.__defaults__)


def _members(container: Any) -> Any:
    if isinstance(container, np.ndarray):
        return container.flat
    return [*container, *container.values()] if isinstance(container, _MAPPINGS) else container


def _refill(container: Any, members: list[Any]) -> None:
    if isinstance(container, dict):
        container.clear()
        container.update(zip(members, members[len(members) // 2 :], strict=False))
    elif isinstance(container, list | set | deque):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(members)


def _digest(container: Any) -> int | None:
    """A number that changes with a container of plain numbers and text. None if it holds anything else."""
    members = list(_members(container))
    return hash(marshal.dumps(members, 2)) if _PLAIN.issuperset(map(type, members)) else None


def _table_digest(table: Any) -> int:
    """A pandas table keeps its numbers out of reach of its __dict__."""
    arrays = [np.asarray(part) for part in (table, *getattr(table, "axes", ()))]
    return hash(tuple(repr(a.tolist()) if a.dtype == object else a.tobytes() for a in arrays))


def content_of(cell: CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


@lru_cache(maxsize=1024)
def instructions_in(code: CodeType) -> list[dis.Instruction]:
    """Those of the code, and of the functions and comprehensions inside it."""
    inner = [step for each in code.co_consts if isinstance(each, CodeType) for step in instructions_in(each)]
    return [*dis.get_instructions(code), *inner]


@lru_cache(maxsize=1024)
def globals_in(code: CodeType) -> list[str]:
    """Not all of `co_names`: `p.beta` has nothing to do with a global called `beta`."""
    reads = ("LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")
    return list(dict.fromkeys(step.argval for step in instructions_in(code) if step.opname in reads))


@lru_cache(maxsize=1024)
def _imports_in(code: CodeType) -> list[str]:
    return [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]


def _package_of(value: Any) -> str:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(name).partition(".")[0]

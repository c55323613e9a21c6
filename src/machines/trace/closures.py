"""What a function reads besides its arguments. Its trace holds only while all of that stays as it was.

A traced function is not called again during a run. So if it reads a global, a list or an attribute of an
object, and the user changes that between two runs, the function must be traced anew. `Closure` walks
everything that the function can reach, and makes three things:

- a key, equal for two functions that compute the same, so that they can share one trace;
- checks, which say cheaply before each run whether anything has changed;
- a way to undo what the function itself writes while it is being tried.
"""

import dis
import marshal
import os
import random
import sys
from array import array
from collections import deque
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from operator import call, is_not, ne
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import TypeAlias

import numpy as np

from machines.model.series import Series
from machines.model.system import Checks
from machines.trace.bytecode import globals_in, imports_in, names_in

_Namespace: TypeAlias = Mapping[str, object]
_Generator: TypeAlias = np.random.Generator | np.random.RandomState | random.Random

_INSTALLED_FOLDERS = ("site-packages", "dist-packages")
_OUR_FOLDER = os.path.join(Path(__file__).parents[2], "")
# Where a module of Python's own lies is the only sure sign of that folder. Windows has a second one.
_STANDARD_FOLDERS = (Path(dis.__file__).parent, Path(sys.base_exec_prefix, "DLLs"))
# Objects that are nested deeper than this are compared only by identity.
_DEEPEST = 24
# A longer array or list of numbers is watched by its hash. No copy is kept, so writes to it are not undone.
_LONGEST_COPIED = 8
_PLAIN_TYPES = frozenset({float, int, bool, str, type(None), np.float64})
# Code that mentions one of these can read an attribute that it does not name.
_READERS_OF_ANY_NAME = ("getattr", "attrgetter", "vars", "__dict__")
_MAPPINGS = (dict, MappingProxyType)
# In a check, in place of the value that was seen: the very object that the check keeps must be read again.
_ITSELF = object()


def watching(checks: Checks) -> Callable[[], bool]:
    """A function that says whether anything has changed. Each run asks, so its loops are all in C."""
    by_identity = [(read, kept) for read, seen, kept in checks.values() if seen is _ITSELF]
    by_value = [(read, seen) for read, seen, _ in checks.values() if seen is not _ITSELF]
    read_objects, objects = zip(*by_identity, strict=True) if by_identity else ((), ())
    read_values, values = zip(*by_value, strict=True) if by_value else ((), ())

    def has_changed() -> bool:
        if any(map(is_not, map(call, read_objects), objects)):
            return True
        return any(map(ne, map(call, read_values), values))

    return has_changed


def is_stale(checks: Checks) -> bool:
    """Whether anything has changed."""
    return watching(checks)()


class Closure:
    """All that a function can reach, as it is now.

    Attributes:
        key: Two functions with equal keys compute the same, for as long as their checks hold.
        checks: How to tell whether any of it has changed.
        codes: The code of each of the user's functions that was reached.
        names: The globals and attributes that this code mentions.
    """

    def __init__(self, function: object) -> None:
        self.checks: Checks = {}
        self.codes: set[CodeType] = set()
        self.names: dict[str, None] = {}
        self._generators: list[_Generator] = []
        self._seen: dict[int, object] = {}
        self._undo: dict[Hashable, Callable[[], object]] = {}
        self._package = _package_of(getattr(function, "func", function))
        # The namespaces of modules and classes, each with the names that have been looked up in it.
        self._namespaces: list[tuple[_Namespace, set[str]]] = []
        self.key = self._key(function, _DEEPEST), *self._keys_of_members()

    def changed(self) -> list[Hashable]:
        """The keys of the checks that no longer hold."""
        return [place for place, check in self.checks.items() if is_stale({place: check})]

    def restore(self) -> None:
        """Take back what the function wrote while it was being tried, so that a run starts from before."""
        for place in self.changed():
            if place in self._undo:
                self._undo[place]()

    def is_fixed(self, value: object) -> bool:
        """Whether it belongs to Python or to another installed package, which nobody edits between runs."""
        package = _package_of(value)
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        if _is_installed(file):
            return package != self._package or package in ("machines", "wiring", "numpy", "scipy", "pandas")
        if package in ("machines", "wiredyn", "wiring"):
            return True
        # A user's own file may have the name of a standard module.
        return package in sys.stdlib_module_names and (not file or _is_in_standard_library(file))

    def random_state(self) -> list[object]:
        """The state of every source of random numbers that the function could draw from."""
        states: list[object] = [random.getstate()]
        for source in [sys.modules.get("numpy.random"), *self._generators]:
            if isinstance(source, random.Random):
                with suppress(NotImplementedError):
                    states.append(source.getstate())
            elif isinstance(source, np.random.Generator):
                states.append(repr(source.bit_generator.state))
            elif source is not None:
                _, words, *rest = source.get_state()
                states.append((np.asarray(words).tobytes(), *rest))
        return states

    def _watch(
        self,
        place: Hashable,
        read: Callable[[], Hashable | list[int]],
        keep: object,
        undo: Callable[[], object] | None = None,
    ) -> object:
        """Add a check that `read` goes on giving what it gives now, and return that."""
        seen = read()
        self.checks[place] = (read, seen, keep)
        if undo:
            self._undo[place] = undo
        return seen

    # Each of the following methods returns the part of the key for a value, and adds its checks.

    def _key(self, value: object, depth: int) -> Hashable:
        if isinstance(value, np.void | array):
            return _Same(value), self._watch(id(value), value.tobytes, value)
        if value is None or isinstance(value, str | bytes | int | float | complex | np.generic):
            typed: tuple[object, object] = (type(value), value)
            return typed
        if isinstance(value, ModuleType | type):
            self._note_namespaces(value)
            return _Same(value)
        if depth <= 0 or id(value) in self._seen or isinstance(value, Series):
            return _Same(value)
        self._seen[id(value)] = value
        if isinstance(value, FunctionType | MethodType | partial | staticmethod | classmethod | property):
            return self._key_of_callable(value, depth - 1)
        return self._key_of_data(value, depth - 1)

    def _note_namespaces(self, value: ModuleType | type) -> None:
        """Only the members that some code names will be looked into, by `_keys_of_members`."""
        if id(value) in self._seen or self.is_fixed(value):
            return
        self._seen[id(value)] = value
        for owner in getattr(value, "__mro__", [value]):
            if not self.is_fixed(owner):
                self._namespaces.append((vars(owner), set()))
                # A new member may hide that of a base class, or a default.
                self._watch(id(owner), vars(owner).__len__, owner)

    def _keys_of_members(self) -> Iterator[Hashable]:
        """Any code that was met may read any module or class that was met, and so lead to more of both."""
        counts = None
        while counts != (len(self.names), len(self._namespaces)):
            counts = len(self.names), len(self._namespaces)
            for namespace, done in self._namespaces:
                names = [name for name in self._may_be_read(namespace) if name not in done]
                done.update(names)
                yield self._key_of_entries(namespace, names, _DEEPEST)

    def _may_be_read(self, namespace: _Namespace) -> list[str]:
        """Python calls special methods without naming them, and `getattr` may be given any name."""
        reads_any = not self.names.keys().isdisjoint(_READERS_OF_ANY_NAME)
        return [
            name
            for name, member in list(namespace.items())
            if name in self.names or (isinstance(member, FunctionType) if name[:2] == "__" else reads_any)
        ]

    def _key_of_entries(self, namespace: _Namespace, names: Iterable[str], depth: int) -> Hashable:
        entries = {name: namespace[name] for name in names if name in namespace}
        for name, value in entries.items():
            if not (isinstance(value, ModuleType | FunctionType) and self.is_fixed(value)):
                self.checks[id(namespace), name] = partial(namespace.get, name), _ITSELF, value
                if isinstance(namespace, dict):
                    self._undo[id(namespace), name] = partial(namespace.__setitem__, name, value)
        return tuple((name, self._key(value, depth)) for name, value in entries.items())

    def _key_of_callable(self, value: object, depth: int) -> Hashable:
        if isinstance(value, FunctionType):
            if self.is_fixed(value):
                return _Same(value), self._key(getattr(value, "__wrapped__", None), depth)
            return self._key_of_function(value, depth)
        if isinstance(value, MethodType):
            return self._key(value.__func__, depth), self._key(value.__self__, depth)
        if isinstance(value, partial):
            return self._key((value.func, value.args, value.keywords), depth)
        if isinstance(value, property):
            return self._key(value.fget, depth)
        assert isinstance(value, staticmethod | classmethod)
        return self._key(value.__func__, depth)

    def _key_of_function(self, function: FunctionType, depth: int) -> Hashable:
        code = function.__code__
        self.codes.add(code)
        self.names |= dict.fromkeys(names_in(code))
        if not (_is_installed(code.co_filename) or code.co_filename.startswith(_OUR_FOLDER)):
            # A notebook's autoreload puts new code into the old function.
            self._watch(id(function), partial(_version, function), (code, function.__defaults__))
        cells = []
        for cell in function.__closure__ or ():
            content = content_of(cell)
            self.checks[id(cell)] = partial(content_of, cell), _ITSELF, content
            self._undo[id(cell)] = partial(setattr, cell, "cell_contents", content)
            cells.append(self._key(content, depth))
        defaults = self._key((function.__defaults__, function.__kwdefaults__), depth)
        imported = self._key_of_entries(sys.modules, imports_in(code), depth)
        attributes = self._key(function.__dict__, depth) if function.__dict__ else None
        global_values = self._key_of_entries(function.__globals__, globals_in(code), depth)
        return code, *cells, defaults, attributes, imported, global_values

    def _key_of_data(self, value: object, depth: int) -> Hashable:
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            self._generators.append(value)
            return _Same(value)
        if isinstance(value, np.ndarray) and value.dtype != object:
            undo = partial(np.copyto, value, value.copy()) if value.size <= _LONGEST_COPIED else None
            digest = self._watch(id(value), lambda: hash(value.tobytes()), value, undo)
            return value.shape, value.dtype.str, digest
        if hasattr(type(value), "to_numpy"):
            return _Same(value), self._watch(id(value), partial(_table_digest, value), value)
        if isinstance(value, (dict, MappingProxyType, list, set, tuple, deque, np.ndarray)):
            return self._key(type(value), depth), self._key_of_container(value, depth)
        return _Same(value), self._key_of_attributes(value, depth)

    def _key_of_container(self, value: Collection[object], depth: int) -> object:
        if type(value) in (list, tuple, dict) and len(value) > _LONGEST_COPIED and _digest(value) is not None:
            # Thousands of boxes may read one long list, so none of them keeps a copy.
            return self._watch(id(value), partial(_digest, value), value)
        if not isinstance(value, tuple):
            kept = list(_members(value))
            undo = partial(_refill, value, kept)
            self._watch(id(value), lambda: list(map(id, _members(value))), kept, undo)
        members = tuple(self._key(member, depth) for member in _members(value))
        return members, self._key(getattr(value, "__dict__", None), depth)

    def _key_of_attributes(self, value: object, depth: int) -> Hashable:
        holds_data = isinstance(value, Collection) or type(value).__name__.endswith("Namespace")
        if self.is_fixed(type(value)) and not holds_data:
            # An interpolator's arrays can be changed in place. The rest of a library's object is its own.
            attributes = getattr(value, "__dict__", {}).values()
            return self._key(tuple(part for part in attributes if isinstance(part, np.ndarray)), depth)
        declared = [name for kind in type(value).__mro__ for name in vars(kind).get("__slots__", ())]
        slots = {n: getattr(value, n) for n in declared if not n.startswith("__") and hasattr(value, n)}
        for name, held in slots.items():
            undo = partial(object.__setattr__, value, name, held)
            self._watch((id(value), name), partial(_id_of_attribute, value, name), held, undo)
        return self._key((type(value), getattr(value, "__dict__", None), *slots.values()), depth)


class _Same:
    """Compares an object by identity, and keeps it alive so that its id is not used again."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def content_of(cell: CellType) -> object:
    """The value of a variable of an enclosing function, or None if it has none yet."""
    try:
        return cell.cell_contents
    except ValueError:
        return None


def _package_of(value: object) -> str:
    name = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
    return str(name).partition(".")[0]


def _is_installed(file: str) -> bool:
    return any(folder in file for folder in _INSTALLED_FOLDERS)


@cache
def _is_in_standard_library(file: str) -> bool:
    """Homebrew and others reach it by symbolic links, to the folder or to each file."""
    path = Path(file)
    return any(
        path.is_relative_to(folder) or path.resolve().is_relative_to(folder.resolve())
        for folder in _STANDARD_FOLDERS
    )


def _version(function: FunctionType) -> tuple[int, int]:
    return id(function.__code__), id(function.__defaults__)


def _id_of_attribute(value: object, name: str) -> int:
    return id(getattr(value, name))


def _members(container: Collection[object]) -> Iterable[object]:
    """Of a mapping, all the keys and then all the values."""
    if isinstance(container, np.ndarray):
        return container.flat
    return [*container, *container.values()] if isinstance(container, _MAPPINGS) else container


def _refill(container: Collection[object], members: list[object]) -> None:
    """Put back what `_members` gave."""
    if isinstance(container, dict):
        container.clear()
        container.update(zip(members, members[len(members) // 2 :], strict=False))
    elif isinstance(container, list | set | deque):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(members)


def _digest(container: Collection[object]) -> int | None:
    """A number that changes with a container of plain numbers and text. None if it holds anything else."""
    members = list(_members(container))
    if not _PLAIN_TYPES.issuperset(map(type, members)):
        return None
    return hash(marshal.dumps(members, 2))


def _table_digest(table: object) -> int:
    """The same for a pandas table, which keeps its numbers out of reach of its `__dict__`."""
    arrays = [np.asarray(part) for part in (table, *getattr(table, "axes", ()))]
    return hash(tuple(repr(a.tolist()) if a.dtype == object else a.tobytes() for a in arrays))

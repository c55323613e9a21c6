"""The private parts of Numba that make compiling and loading quicker, and forking safe.

None of them changes a result. Each is looked for when this module is imported, and is done without if this
version of Numba lacks it. `MISSING` lists those, and a test fails unless it is empty.
"""

import importlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import numba
from numba import types

from wiring import hold_during_fork

MISSING: list[str] = []


class CFunction(Protocol):
    """What `numba.cfunc` makes. Its machine code lies at `address` for as long as it lives."""

    address: int


def _find(module: str, path: str) -> Any:
    """The object at this dotted path in one of Numba's modules, or None if it is not there."""
    try:
        found = importlib.import_module(module)
        for name in path.split("."):
            found = getattr(found, name)
    except (ImportError, AttributeError):
        MISSING.append(f"{module}.{path}")
        return None
    return found


def _supported(**options: bool) -> dict[str, bool]:
    """Those of these undocumented options that Numba knows."""
    return {name: on for name, on in options.items() if _find("numba.core.cpu", f"CPUTargetOptions.{name}")}


# Our compiled code allocates nothing, so it needs no reference counting.
NO_RUNTIME = _supported(_nrt=False)
# A function that only compiled code calls needs no wrappers, which take as long to compile as it does.
NO_WRAPPERS = _supported(no_cpython_wrapper=True, no_cfunc_wrapper=True)

_has_call_template = bool(_find("numba.core.dispatcher", "Dispatcher.get_call_template"))
_CFunc = _find("numba.core.ccallback", "CFunc")
_FunctionCache = _find("numba.core.caching", "FunctionCache")
_start_runtime = _find("numba.core.runtime", "rtsys.initialize")
_load_overload = _find("numba.core.caching", "FunctionCache._load_overload")
_flush = _find("numba.core.caching", "FunctionCache.flush")

# A child that is forked while another thread compiles would wait for Numba's own lock for ever.
if _compiler_lock := _find("numba.core.compiler_lock", "global_compiler_lock._lock"):
    hold_during_fork(_compiler_lock)


def ignore_literals(dispatcher: Any) -> None:
    """Keep Numba from compiling a function again for each constant that it is called with."""
    if _has_call_template:
        template = dispatcher.get_call_template
        dispatcher.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)


def cached_cfunc(function: Callable[..., object], signature: Any, options: dict[str, object]) -> CFunction:
    """`numba.cfunc` with a cache on disk, which may be damaged, or impossible to write."""
    compiled: CFunction

    with suppress(Exception):  # It is not cached yet, or this Numba does things differently.
        return _load_without_compiler(function, signature, options)
    with suppress(Exception):
        compiled = numba.cfunc(signature, cache=True, **options)(function)
        return compiled
    with suppress(Exception):  # A damaged cache is emptied, and so written again.
        _flush(_FunctionCache(function))
        compiled = numba.cfunc(signature, cache=True, **options)(function)
        return compiled
    compiled = numba.cfunc(signature, **options)(function)  # An error in the function itself is raised here.
    return compiled


def _load_without_compiler(
    function: Callable[..., object], signature: Any, options: dict[str, object]
) -> CFunction:
    """Numba sets up its whole compiler before it looks in a cache, which is a third of a short script."""
    cache = _FunctionCache(function)

    def load(wanted: object, context: object) -> object:
        _start_runtime(context)
        if (found := _load_overload(cache, wanted, context)) is None:
            raise LookupError(function.__name__)
        return found

    cache.load_overload = load
    cfunc = _CFunc(function, (signature.args, signature.return_type), {}, options)
    cfunc._cache = cache
    cfunc.compile()
    loaded: CFunction = cfunc
    return loaded

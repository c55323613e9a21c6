"""Two slips in writing a function, for which Python's own error would not say what is wrong."""

import inspect
import traceback

from machines.expression.scalars import CaretForPower
from machines.model.errors import BadFunction
from machines.model.names import BadName
from machines.trace.bytecode import may_read
from machines.trace.function_spec import FunctionSpec

_MEANINGS = {"u": "states", "x": "inputs", "h": "history", "p": "parameters", "t": "time"}
# The other names that people give to those arguments.
_SYNONYMS = {
    **dict.fromkeys(("y", "state", "states"), "u"),
    **dict.fromkeys(("input", "inputs"), "x"),
    **dict.fromkeys(("history", "past"), "h"),
    **dict.fromkeys(("param", "params", "parameters", "parms", "pars", "theta"), "p"),
    "time": "t",
}
# How Python and NumPy complain of `^` between real numbers.
_COMPLAINTS_OF_CARET = ("for ^:", "for ^=:", "bitwise_xor")


class BadPower(BadFunction, TypeError):
    """A function has `^` where it means a power. Python itself would raise a TypeError."""


def check_place_of_time(spec: FunctionSpec) -> None:
    """Refuse a function such as `f(t, u, x, p)` that reads its `t`, even if it would run.

    It would be given the states there, which can pass for a number. Any other wrong order of the names
    makes the function fail, and `explained` then says why.
    """
    names = _argument_names(spec)
    code = getattr(spec.function, "__code__", None)
    is_permutation = sorted(names) == sorted(spec.arguments)
    if code and is_permutation and "t" in names[:-1] and spec.arguments[-1] == "t" and may_read(code, "t"):
        raise _wrong_order(spec, names)


def explained(spec: FunctionSpec, error: Exception) -> BadFunction | None:
    """A better error for a function that has failed, if it has made one of these slips.

    Calling the state x and the input u is not taken for one, since control theory does so, unless
    the function has looked for a name in the wrong one of the two.
    """
    names = _argument_names(spec)
    for name, given in zip(names, spec.arguments, strict=False):
        meant = _SYNONYMS.get(name, name)
        if meant != given and meant in set(spec.arguments) and {meant, given} != {"u", "x"}:
            return _wrong_order(spec, names)
    if names[:2] == ["x", "u"] and isinstance(error, BadName) and _is_in_the_other(spec, error):
        return _wrong_order(spec, names)
    is_caret = isinstance(error, TypeError) and any(text in str(error) for text in _COMPLAINTS_OF_CARET)
    if is_caret or isinstance(error, CaretForPower):
        return BadPower(
            f"{spec.title} uses ^, which in Python is not a power. Write ** instead, as in I**2, and "
            f"write 1e6 for 10^6.{_line_of(spec, error)}"
        )
    return None


def _is_in_the_other(spec: FunctionSpec, error: BadName) -> bool:
    """Whether a name that was not found among the inputs is a state's, or the reverse."""
    text = str(error)
    scope = spec.scope
    pairs = ((scope.input, scope.state), (scope.state, scope.input))
    return any(f"{asked.what} {name!r}" in text for asked, other in pairs for name in other.paths)


def _argument_names(spec: FunctionSpec) -> list[str]:
    try:
        parameters = inspect.signature(spec.function, follow_wrapped=False).parameters
    except ValueError:
        return []
    return list(parameters)[: len(spec.arguments)]


def _wrong_order(spec: FunctionSpec, names: list[str]) -> BadFunction:
    meanings = ", ".join(_MEANINGS[letter] for letter in spec.arguments)
    return BadFunction(
        f"{spec.title} takes ({', '.join(names)}), but its arguments are given in the order "
        f"({', '.join(spec.arguments)}): {meanings}. Write them in that order."
    )


def _line_of(spec: FunctionSpec, error: Exception) -> str:
    """The last line of the function's own file through which the error passed, if there is one."""
    file = getattr(getattr(spec.function, "__code__", None), "co_filename", None)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
    return f"\n  {file}, line {frames[-1].lineno}: {frames[-1].line}".rstrip(": ") if frames else ""

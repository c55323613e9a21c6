"""What can be told about a function from its bytecode, without running it."""

import dis
from collections.abc import Iterable, Iterator
from functools import lru_cache
from itertools import pairwise
from types import CodeType

_CODES_REMEMBERED = 1024
_USES_OF_GLOBALS = ("LOAD_GLOBAL", "STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")


@lru_cache(maxsize=_CODES_REMEMBERED)
def instructions_in(code: CodeType) -> list[dis.Instruction]:
    """The instructions of the code, and of the functions and comprehensions inside it."""
    inner = [step for each in code.co_consts if isinstance(each, CodeType) for step in instructions_in(each)]
    return [*dis.get_instructions(code), *inner]


@lru_cache(maxsize=_CODES_REMEMBERED)
def has_instruction(code: CodeType, name: str) -> bool:
    return any(step.opname == name for step in instructions_in(code))


def names_in(code: CodeType) -> Iterator[str]:
    """The names of all the globals and attributes that the code, or any code inside it, mentions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)


@lru_cache(maxsize=_CODES_REMEMBERED)
def globals_in(code: CodeType) -> list[str]:
    """Only the globals among those names: `p.beta` has nothing to do with a global called `beta`."""
    return list(dict.fromkeys(s.argval for s in instructions_in(code) if s.opname in _USES_OF_GLOBALS))


@lru_cache(maxsize=_CODES_REMEMBERED)
def imports_in(code: CodeType) -> list[str]:
    """The modules that the code imports as it runs."""
    return [step.argval for step in dis.get_instructions(code) if step.opname == "IMPORT_NAME"]


def may_read(code: CodeType, variable: str) -> bool:
    """False only if the code certainly never touches this one of its local variables."""
    for step in dis.get_instructions(code):
        # From Python 3.13 on, one instruction may load two variables.
        names = step.argval if isinstance(step.argval, tuple) else (step.argval,)
        if variable in names or "locals" in names:
            return True
    return False


def tests_identity_of_truth(codes: Iterable[CodeType]) -> bool:
    """Whether any of the code has `is True` or `is False`, which no tracer can answer."""
    return any(
        step.opname == "IS_OP" and isinstance(before.argval, bool)
        for code in codes
        for before, step in pairwise(instructions_in(code))
    )

"""Calls of wiredyn's functions as data, which can be both carried out and printed as Python.

The model on the page and the script under "Show Python" come from one such expression, so they cannot differ,
and the page never has to run text.
"""

import keyword
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import TypeAlias

import library
from machines import CompositeMachine, Machine

# A call that is longer than this is printed with an argument on each line.
_LINE_LENGTH = 80

Argument: TypeAlias = "Expression | float | str | list[Argument] | dict[str, float]"


class Expression(ABC):
    """Something that gives a machine."""

    @abstractmethod
    def evaluate(self) -> Machine:
        """The machine."""

    @abstractmethod
    def source(self) -> str:
        """Python that gives the same machine, after `import wiredyn as wd`."""


@dataclass(frozen=True)
class NamedMachine(Expression):
    """A machine that the script has put in a variable."""

    name: str
    machine: Machine

    def evaluate(self) -> Machine:
        return self.machine

    def source(self) -> str:
        return self.name


@dataclass(frozen=True)
class Part(Expression):
    """The machine in one box of a composite."""

    whole: Expression
    box: str

    def evaluate(self) -> Machine:
        whole = self.whole.evaluate()
        assert isinstance(whole, CompositeMachine)
        return whole.parts[self.box]

    def source(self) -> str:
        return f"{self.whole.source()}.parts[{self.box!r}]"


@dataclass(frozen=True)
class FunctionCall(Expression):
    """A call of one of the library's functions, such as `vectors.treated`, or of a method of `owner`."""

    function: str
    arguments: tuple[Argument, ...] = ()
    keywords: Mapping[str, Argument] = field(default_factory=dict)
    owner: Expression | None = None

    def evaluate(self) -> Machine:
        home = self.owner.evaluate() if self.owner else library
        function = reduce(getattr, self.function.split("."), home)
        assert callable(function)
        keywords = {name: _value(each) for name, each in self.keywords.items()}
        machine: Machine = function(*map(_value, self.arguments), **keywords)
        return machine

    def source(self) -> str:
        items = [_source(each) for each in self.arguments]
        for name, each in self.keywords.items():
            is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
            items.append(f"{name}={_source(each)}" if is_plain else f"**{{{name!r}: {_source(each)}}}")
        home = self.owner.source() if self.owner else "wd"
        return f"{home}.{self.function}{_bracketed('(', items, ')')}"


def with_values(method: str, machine: Expression, values: Mapping[str, float]) -> Expression:
    """A call of `with_params` or `with_inputs`, unless there is nothing to set."""
    return FunctionCall(method, (dict(values),), owner=machine) if values else machine


def number_source(number: float) -> str:
    """A number as Python, with all its digits."""
    if math.isinf(number):
        return f"float('{number}')"
    return repr(float(number)).removesuffix(".0")


def _value(argument: Argument) -> object:
    if isinstance(argument, list):
        return [_value(each) for each in argument]
    return argument.evaluate() if isinstance(argument, Expression) else argument


def _source(argument: Argument) -> str:
    if isinstance(argument, Expression):
        return argument.source()
    if isinstance(argument, list):
        return _bracketed("[", [_source(each) for each in argument], "]")
    if isinstance(argument, dict):
        return _bracketed("{", [f"{name!r}: {_source(each)}" for name, each in argument.items()], "}")
    return repr(argument) if isinstance(argument, str) else number_source(argument)


def _bracketed(opening: str, items: list[str], closing: str) -> str:
    one_line = ", ".join(items)
    if len(one_line) <= _LINE_LENGTH and "\n" not in one_line:
        return f"{opening}{one_line}{closing}"
    indented = "".join("    " + item.replace("\n", "\n    ") + ",\n" for item in items)
    return f"{opening}\n{indented}{closing}"

"""`math` is traced wherever a function keeps its numbers and its helpers."""

import enum
import math
import sys
from collections import namedtuple
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import NamedTuple

import pytest

from machines import ContinuousMachine, solve
from machines.trace.closures import Closure


def decay(t, rate=2.0):
    return math.exp(-rate * t)


@dataclass
class Settings:
    rate: float = 2.0

    def __post_init__(self):
        try:
            self.rate = float(self.rate)
        except TypeError:
            self.rate = 0.0

    def decay(self, t):
        return math.exp(-self.rate * t)

    def by_another_method(self, t):
        return self.decay(t)

    def __call__(self, t):
        return self.decay(t)

    @property
    def function(self):
        return lambda t: math.exp(-self.rate * t)

    @staticmethod
    def static(t):
        return math.exp(-2 * t)

    @classmethod
    def of_class(cls, t):
        return cls.static(t)


@dataclass(frozen=True, slots=True)
class Nested:
    inner: Settings


class Inheriting(Settings):
    pass


class Named(NamedTuple):
    rate: float

    def decay(self, t):
        return math.exp(-self.rate * t)


class Species(enum.Enum):
    SLOW = 1.0
    FAST = 2.0

    def decay(self, t):
        return math.exp(-self.value * t)


Doses = enum.IntEnum("Doses", "ONE TWO")


def importing(t):
    from math import exp

    return exp(-2 * t)


def with_inner_helper(t):
    def inner(s):
        return decay(s, SETTINGS.rate)

    return inner(t)


SETTINGS = Settings()
NESTED = Nested(Settings())
PAIR = namedtuple("Pair", "rate function")(2.0, decay)
SPACE = SimpleNamespace(rate=2.0, function=decay, exp=math.exp, species=Species.FAST, math=math)
RATES = {Species.FAST: 2.0}
LISTED, KEYED = [decay, SETTINGS], {"decay": decay, "settings": [NESTED]}

SPELLINGS = {
    "dataclass": lambda t: math.exp(-SETTINGS.rate * t),
    "nested dataclass": lambda t: math.exp(-NESTED.inner.rate * t),
    "namedtuple": lambda t: math.exp(-PAIR.rate * t),
    "namespace": lambda t: math.exp(-SPACE.rate * t),
    "enum": lambda t: math.exp(-Species.FAST.value * t),
    "inner helper": with_inner_helper,
    "import": importing,
    "method": lambda t: SETTINGS.by_another_method(t),
    "bound method": SETTINGS.by_another_method,
    "callable object": SETTINGS,
    "partial of a method": partial(Settings.by_another_method, SETTINGS),
    "property": lambda t: SETTINGS.function(t),
    "class method": lambda t: Settings.of_class(t),
    "inherited method": Inheriting(),
    "new object": lambda t: Settings(2).decay(t),
    "method of an attribute": lambda t: NESTED.inner.decay(t),
    "method of a namedtuple": lambda t: Named(2.0).decay(t),
    "unpacked helper": lambda t: next(f for _, f in [PAIR])(t),
    "helper in a namespace": lambda t: SPACE.function(t),
    "math in a namespace": lambda t: SPACE.exp(-t) * SPACE.math.exp(-t),
    "method of an enum": lambda t: SPACE.species.decay(t) if SPACE.species is Species.FAST else 0,
    "enum as a key": lambda t: SPACE.function(t, RATES[SPACE.species]),
    "whole-number enum": lambda t: SETTINGS.decay(t * Doses.ONE),
    "isinstance": lambda t: SETTINGS.decay(t) if isinstance(SETTINGS, Settings) else 0,
    "helpers in a list": lambda t: sum(f(t) for f in LISTED) / 2,
    "helpers in a dict": lambda t: KEYED["decay"](t / 2) * KEYED["settings"][0].inner(t / 2),
}


def integral_of(function):
    machine = ContinuousMachine(states={"x": 0.0}, dynamics=lambda u, x, p, t: [function(t)])
    return solve(machine, (0, 1), rtol=1e-9)["x"][-1]


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_math_is_traced(spelling):
    # A function that is called back would warn, which the tests take as an error.
    assert integral_of(SPELLINGS[spelling]) == pytest.approx((1 - math.exp(-2)) / 2)


def test_a_change_to_an_object_whose_method_uses_math_is_followed():
    settings = Settings(2.0)
    machine = ContinuousMachine(states={"x": 0.0}, dynamics=lambda u, x, p, t: [settings.decay(t)])
    solve(machine, (0, 1))
    settings.rate = 1.0
    assert solve(machine, (0, 1), rtol=1e-9)["x"][-1] == pytest.approx(1 - math.exp(-1))


def test_a_method_that_catches_the_errors_of_math_is_called_back():
    class Forgiving:
        def root(self, t):
            return math.sqrt(t - 0.75)

        def __call__(self, t):
            try:
                return self.root(t)
            except ValueError:
                return 0.0

    with pytest.warns(UserWarning, match="cannot be traced"):
        assert integral_of(Forgiving()) == pytest.approx(0.25**1.5 / 1.5, rel=1e-5)


def test_a_method_that_counts_its_calls_is_called_back():
    class Counting:
        calls = 0

        def __call__(self, t):
            self.calls += 1
            return math.exp(-t) * (self.calls > 0)

    with pytest.warns(UserWarning, match="cannot be traced"):
        assert integral_of(Counting()) == pytest.approx(1 - math.exp(-1))


def test_the_standard_library_is_known_through_a_symbolic_link(tmp_path, monkeypatch):
    with suppress(OSError):
        (tmp_path / "lib").symlink_to(Path(enum.__file__).parent, target_is_directory=True)
    if not (tmp_path / "lib").exists():
        pytest.skip("Windows needs a privilege for symbolic links, and Wine only pretends to make them.")
    monkeypatch.setattr(enum, "__file__", str(tmp_path / "lib" / "enum.py"))
    assert Closure(decay).is_fixed(enum.Enum)


def test_a_users_file_with_the_name_of_a_standard_module_is_not_part_of_python(tmp_path, monkeypatch):
    module = ModuleType("wave")
    module.__file__ = str(tmp_path / "wave.py")
    monkeypatch.setitem(sys.modules, "wave", module)
    assert not Closure(decay).is_fixed(module)

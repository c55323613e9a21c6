"""A trace must follow whatever its function reads from outside."""

import sys
from array import array
from collections import ChainMap, deque
from dataclasses import dataclass
from functools import partial
from types import MappingProxyType, ModuleType, SimpleNamespace

import numba
import numpy as np
import pandas as pd
import pytest

from machines import ContinuousMachine, oapply, solve
from machines.trace.closures import Closure
from wiring import Diagram

RATE = 1.0


def growing(rate):
    """x' = rate(), nested twice so that the composites' graphs must follow too."""
    machine = ContinuousMachine(states={"x": 0.0}, dynamics=lambda u, x, p, t: [rate()])
    diagram = Diagram()
    diagram.add_box("box")
    return oapply(diagram, oapply(diagram, machine))


def assert_follows(rate, change):
    machine = growing(rate)
    assert solve(machine, (0, 1))["x"][-1] == pytest.approx(1)
    change()
    assert solve(machine, (0, 1))["x"][-1] == pytest.approx(2)


def test_a_global_is_followed(monkeypatch):
    assert_follows(lambda: RATE, lambda: monkeypatch.setitem(globals(), "RATE", 2.0))


def test_a_closure_is_followed():
    rate = 1.0

    def change():
        nonlocal rate
        rate = 2.0

    assert_follows(lambda: rate, change)


@pytest.mark.parametrize(
    "store",
    [
        [1.0],
        [1.0] * 50,
        {0: 1.0},
        deque([1.0]),
        ChainMap({0: 1.0}),
        np.ones(3),
        array("d", [1.0]),
        np.ones(2, [("rate", float)])[0],
        np.array([1.0, None]),
        pd.Series([1.0, 5.0]),
    ],
    ids=lambda store: type(store).__name__,
)
def test_a_container_changed_in_place_is_followed(store):
    assert_follows(lambda: store[0], lambda: store.__setitem__(0, 2.0))


def test_a_table_of_mixed_columns_is_followed():
    table = pd.DataFrame({"place": ["a"], "rate": [1.0]})
    assert_follows(lambda: table.rate[0], lambda: table.__setitem__("rate", 2.0))


def test_a_read_only_view_of_a_dict_is_followed():
    store = {"rate": 1.0}
    assert_follows(
        partial(lambda view: view["rate"], MappingProxyType(store)), lambda: store.update(rate=2.0)
    )


@dataclass(slots=True)
class Slotted:
    rate: float = 1.0


@pytest.mark.parametrize(
    "settings", [Slotted(), SimpleNamespace(rate=1.0), type("Settings", (), {"rate": 1.0})]
)
def test_an_attribute_is_followed(settings):
    assert_follows(lambda: settings.rate, lambda: setattr(settings, "rate", 2.0))


def test_a_class_attribute_behind_two_methods_is_followed():
    class Model:
        level = 1.0

        def inner(self):
            return self.level

        def outer(self):
            return self.inner()

    model = Model()
    assert_follows(lambda: model.outer(), lambda: setattr(Model, "level", 2.0))


@pytest.mark.parametrize("settings", [type("Settings", (), {}), ModuleType("settings")])
def test_an_attribute_that_is_named_by_text_is_followed(settings):
    settings.rate_north, place = 1.0, "north"
    assert_follows(lambda: getattr(settings, f"rate_{place}"), lambda: setattr(settings, "rate_north", 2.0))


def test_an_attribute_that_comes_to_hide_an_inherited_one_is_followed():
    scenario = type("Scenario", (type("Baseline", (), {"rate": 1.0}),), {})
    assert_follows(lambda: scenario.rate, lambda: setattr(scenario, "rate", 2.0))


@dataclass
class Derived:
    def __post_init__(self):
        self.rate = RATE

    def __mul__(self, other):
        return RATE * other


class Listed(list):
    def rate(self):
        return RATE


DERIVED, LISTED = Derived(), Listed()


@pytest.mark.parametrize("rate", [lambda: Derived().rate, lambda: DERIVED * 1, lambda: LISTED.rate()])
def test_what_special_methods_and_those_of_a_container_read_is_followed(rate, monkeypatch):
    assert_follows(rate, lambda: monkeypatch.setitem(globals(), "RATE", 2.0))


@pytest.mark.parametrize(("part", "new"), [("__code__", (lambda k: 2.0).__code__), ("__defaults__", (2.0,))])
def test_a_function_that_is_reloaded_in_place_is_followed(part, new):
    def rate(k=1.0):
        return k

    assert_follows(rate, lambda: setattr(rate, part, new))


def test_a_module_that_a_helper_reads_or_imports_is_followed(monkeypatch):
    settings = ModuleType("own_settings")
    settings.base, settings.rate, settings.other = 0.0, 1.0, 1.0
    monkeypatch.setitem(sys.modules, "own_settings", settings)

    def then_helper():
        return settings.rate

    def importing():
        from own_settings import other

        return other

    assert_follows(lambda: settings.base + then_helper(), lambda: setattr(settings, "rate", 2.0))
    assert_follows(importing, lambda: setattr(settings, "other", 2.0))


def test_a_function_from_another_package_is_not_searched():
    twice = numba.njit(lambda x: 2 * x)
    assert len(Closure(lambda x: twice(x)).checks) < 10


def test_functions_of_one_text_keep_their_own_numbers():
    machines = [
        growing(lambda rate=rate: rate[0]) for rate in ([-1.0] * 20, [-2.0] * 20, [3], np.array([4.0]))
    ]
    assert [machine.vector_field()(0, [0])[0] for machine in machines] == [-1, -2, 3, 4]


def test_a_function_is_not_called_again_while_nothing_changes():
    calls = []
    machine = growing(lambda: calls.append(1) or 1.0)
    solve(machine, (0, 1))
    traced = len(calls)
    solve(machine, (0, 2), u0={"x": 3})
    assert len(calls) == traced


def test_a_global_with_the_name_of_a_parameter_is_not_read():
    def careful():
        try:
            return 10.0**400
        except OverflowError:
            return 0.0

    calls, script = [], {"k": careful}
    machine = ContinuousMachine(
        states={"x": 0.0}, params={"k": 1}, dynamics=eval("lambda u, x, p, t: [log(1) or p.k]", script)
    )
    script["log"] = calls.append
    assert solve(machine, (0, 1))["x"][-1] == pytest.approx(1)
    traced = len(calls)
    for script["k"] in (2, 3):
        assert solve(machine, (0, 1), params={"k": script["k"]})["x"][-1] == pytest.approx(script["k"])
    assert len(calls) == traced

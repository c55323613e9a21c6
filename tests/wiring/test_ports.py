import numpy as np
import pytest

from wiring import Diagram, Port, PortType, WiringError
from wiring.errors import listing, suggestion


def test_a_wiring_error_is_a_value_error():
    assert issubclass(WiringError, ValueError)


def test_types_are_equal_only_in_name_unit_and_size_together():
    assert PortType("rate", "per day") == PortType("rate", "per day")
    assert len({PortType("rate"), PortType("rate", "per day"), PortType("rate", size=2)}) == 3


def test_a_type_prints_its_unit_and_size():
    assert str(PortType("rate", "per day", 3)) == "rate, per day, size 3"
    assert str(PortType("people", "people")) == "people"


@pytest.mark.parametrize("arguments", [("",), (3,), ("a", None, 0), ("a", None, 1.5)])
def test_a_type_needs_a_name_and_a_whole_size(arguments):
    with pytest.raises(WiringError):
        PortType(*arguments)


@pytest.mark.parametrize(("given", "kept"), [(0, 0.0), ([1, 2], (1.0, 2.0)), (np.arange(2), (0.0, 1.0))])
def test_a_default_is_kept_as_plain_numbers(given, kept):
    assert Port(default=given).default == kept


@pytest.mark.parametrize("default", ["1", [], float("nan"), [[1, 2]], object()])
def test_a_default_that_is_not_numbers_is_refused(default):
    with pytest.raises(WiringError, match="default"):
        Port(default=default)


def test_a_vector_default_must_have_the_size_of_its_type():
    with pytest.raises(WiringError, match="3 numbers"):
        Port(PortType("ages", size=2), [1, 2, 3])


def test_a_default_given_in_place_of_a_type_is_refused():
    with pytest.raises(WiringError, match=r"Port\(default=0.5\)"):
        Port(0.5)


@pytest.mark.parametrize(
    ("ports", "spelling"),
    [
        ("eir", "['eir']"),
        ({"eir": "bites"}, "PortType('bites')"),
        ({"eir": 0}, "Port(default=0)"),
        (Diagram(["eir"]), ".inputs and .outputs"),
    ],
)
def test_a_near_miss_for_ports_is_told_the_right_spelling(ports, spelling):
    with pytest.raises(WiringError) as error:
        Diagram().add_box("host", ports)
    assert spelling in str(error.value)


@pytest.mark.parametrize("ports", ["xy", {"x", "y"}, 3, ["x", "x"], ["a.b"], [""], ["*"], [1], {"x": "rate"}])
def test_ports_that_are_not_an_ordered_list_of_plain_names_are_refused(ports):
    with pytest.raises(WiringError):
        Diagram(inputs=ports)


def test_ports_keep_their_order_and_cannot_be_changed_afterwards():
    given = {"b": None, "a": PortType("rate")}
    diagram = Diagram(given)
    given["c"] = None
    assert list(diagram.inputs.items()) == [("b", Port()), ("a", Port(PortType("rate")))]
    with pytest.raises(TypeError):
        diagram.inputs["c"] = Port()


def test_a_long_list_in_a_message_is_cut_short():
    assert listing(range(100), 3) == "0, 1, 2 and 97 more"
    assert listing([]) == "none"


def test_a_mistyped_name_is_matched_against_the_ends_of_paths():
    assert suggestion("recovry", ["host.recovery", "vector.mortality"]) == "Did you mean host.recovery?"
    assert suggestion("zzz", ["a", "b"]) == "Known names: a, b."


def test_a_name_that_is_known_twice_is_offered_once():
    assert suggestion("i", ["S", "I", "I"]) == "Did you mean I?"
    assert suggestion("zzz", ["S", "I", "I"]) == "Known names: S, I."

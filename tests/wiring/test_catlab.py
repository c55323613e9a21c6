import json

import pytest

from wiring import Diagram, PortType, WiringError, read_catlab


def tables():
    """Two boxes of one name; the second has two inputs of one type."""
    return {
        "Box": [{"value": "mix", "box_type": "Box{Symbol}"}, {"value": "mix", "box_type": "Box{Symbol}"}],
        "InPort": [{"in_port_box": box, "in_port_type": "Rain"} for box in (1, 2, 2)],
        "OutPort": [
            {"out_port_box": 1, "out_port_type": "Rain"},
            {"out_port_box": 2, "out_port_type": "Eggs"},
        ],
        "OuterInPort": [{"outer_in_port_type": "Rain"}],
        "OuterOutPort": [{"outer_out_port_type": "Eggs"}, {"outer_out_port_type": "Rain"}],
        "Wire": [{"src": 1, "tgt": 3, "wire_value": 0.5}],
        "InWire": [{"in_src": 1, "in_tgt": port, "in_wire_value": None} for port in (1, 2)],
        "OutWire": [{"out_src": 2, "out_tgt": 1, "out_wire_value": None}],
        "PassWire": [{"pass_src": 1, "pass_tgt": 2, "pass_wire_value": None}],
    }


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "d.json").write_text(content if isinstance(content, str) else json.dumps(content))
        return read_catlab(tmp_path / "d.json")

    return read


def test_ports_are_named_after_their_types(read):
    diagram = read(tables())
    assert diagram.boxes["mix_2"].inputs["Rain_2"].type == PortType("Rain")
    assert {(str(a), str(b), weight) for a, b, weight in diagram.wires} == {
        ("mix.Rain", "mix_2.Rain_2", 0.5),
        ("Rain", "mix.Rain", 1),
        ("Rain", "mix_2.Rain", 1),
        ("mix_2.Eggs", "Eggs", 1),
        ("Rain", "Rain", 1),
    }


def test_what_is_read_is_written_again(read, tmp_path):
    read(tables()).to_catlab(tmp_path / "out.json")
    expected = tables()
    expected["Box"][1]["value"] = "mix_2"
    assert json.loads((tmp_path / "out.json").read_text()) == expected


def test_rows_are_found_by_their_id(read):
    newer = {
        name: [{"_id": i, **row} for i, row in enumerate(rows, 1)][::-1] for name, rows in tables().items()
    }
    assert read(newer) == read(tables())


def test_an_untyped_diagram_keeps_its_names(tmp_path):
    series = Diagram(["x"], ["y"])
    series.add_box("a", ["x"], ["y"])
    series.add_wires([("x", "a.x", 2), ("a.y", "a.x"), ("a.y", "y")])
    series.to_catlab(tmp_path / "d.json")
    assert read_catlab(tmp_path / "d.json") == series


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ('{"Box": [', "d.json.*Expecting value"),
        ([], "JSON object with the tables"),
        (tables() | {"Wire": [{"src": 0, "tgt": 1}]}, "src is 0, but must be a row of OutPort, from 1 to 2"),
        (tables() | {"InPort": [{"in_port_box": 3}]}, "in_port_box is 3"),
        (tables() | {"Box": 2}, "Box must be a list of rows"),
        ({"Box": [], "Junction": [{}]}, "only directed diagrams"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(read, content, cause):
    with pytest.raises(WiringError, match=cause):
        read(content)


def test_junctions_are_not_dropped_in_silence(tmp_path):
    diagram = Diagram()
    diagram.add_box("a", shared=["S"])
    diagram.add_junction("S", ["a.S"])
    with pytest.raises(WiringError, match="no junctions"):
        diagram.to_catlab(tmp_path / "d.json")

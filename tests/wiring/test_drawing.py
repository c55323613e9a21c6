"""Pictures are judged by what Graphviz finally draws: the texts, shapes and curves of the SVG."""

import errno
import os
import random
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import graphviz
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from wiring import Diagram, Port, PortType, WiringError

People, Bites = PortType("people"), PortType("bites", "per day")


def picture(diagram):
    return ElementTree.fromstring(diagram._repr_svg_())


def texts(element):
    return [(text.text or "").replace("\xa0", " ") for text in element.findall(".//{*}text")]


def groups(svg, kind):
    return svg.findall(f".//{{*}}g[@class='{kind}']")


def points(text):
    return np.array(re.findall(r"(-?[\d.]+),(-?[\d.]+)", text), float)


def extent(group):
    shapes = [*group.findall("{*}polygon"), *group.findall("{*}path")]
    corners = np.vstack([points(shape.get("points") or shape.get("d")) for shape in shapes])
    return corners.min(axis=0), corners.max(axis=0)


def along(edge):
    controls, t = points(edge.find("{*}path").get("d")), np.linspace(0, 1, 60)[:, None]
    basis = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    return np.vstack([basis @ controls[i : i + 4] for i in range(0, len(controls) - 1, 3)])


def loop():
    diagram = Diagram(outputs=["cases"])
    diagram.add_box("host", {"eir": Bites, "treatment": Port(default=0.25)}, {"infectious": People})
    diagram.add_box("vector", {"infectious": People}, {"eir": Bites})
    diagram.autowire()
    diagram.add_wire("host.infectious", "cases", -0.5)
    return diagram


def random_diagram(rng, prefix="", depth=2):
    """Every port has a name of its own. Self-loops, feedback, weights and nesting are all likely."""
    diagram = Diagram([f"{prefix}in"], [f"{prefix}out"])
    names = [prefix + letter for letter in "abc"[: rng.randint(1, 3)]]
    for name in names:
        diagram.add_box(name, {f"{name}in": Port(default=0)}, [f"{name}out"])
    sources, targets = [f"{n}.{n}out" for n in names], [f"{n}.{n}in" for n in names]
    diagram.add_wires([(f"{prefix}in", rng.choice(targets)), (rng.choice(sources), f"{prefix}out")])
    pairs = [(source, target) for source in sources for target in targets]
    diagram.add_wires(
        (*pair, rng.choice([1, 1, 2])) for pair in rng.sample(pairs, rng.randint(0, len(names)))
    )
    return diagram.substitute(
        {n: random_diagram(rng, n, depth - 1) for n in names if depth and rng.random() < 0.4}
    )


@pytest.mark.parametrize("seed", range(20))
def test_each_wire_joins_its_named_ports_and_crosses_no_box(seed):
    diagram = random_diagram(random.Random(seed))
    svg = picture(diagram)
    boxes = [extent(node) for node in groups(svg, "node")]
    ports = [
        (text.text.split()[0], float(text.get("y")) - 3.5, low[0], high[0])
        for node, (low, high) in zip(groups(svg, "node"), boxes, strict=True)
        for text in node.findall("{*}text")
    ]
    drawn = set()
    for edge in groups(svg, "edge"):
        curve = along(edge)
        for low, high in boxes:
            assert not ((curve > low + 1) & (curve < high - 1)).all(axis=1).any()
        (x0, y0), (x1, y1) = curve[0], curve[-1]
        from_row = [name for name, y, _, right in ports if abs(y - y0) < 4 and abs(right - x0) < 3]
        to_row = [name for name, y, left, _ in ports if abs(y - y1) < 4 and 0 < left - x1 < 10]
        source, target = from_row[-1], to_row[0]
        drawn.add((source, target))
    assert drawn == {(wire.source.port, wire.target.port) for wire in diagram.wires}


@pytest.mark.parametrize("seed", range(20, 30))
def test_a_cluster_holds_its_own_boxes_and_touches_no_other(seed):
    svg = picture(random_diagram(random.Random(seed)))
    for cluster in groups(svg, "cluster"):
        low, high = extent(cluster)
        for node in groups(svg, "node"):
            a, b = extent(node)
            if texts(node)[0].startswith(texts(cluster)[0]):
                assert (low < a).all() and (b < high).all()
            else:
                assert (b < low).any() or (high < a).any()


def test_a_chain_runs_left_to_right_whatever_the_order_of_its_boxes():
    diagram = Diagram(["start"], ["end"])
    for name in "cab":
        diagram.add_box(name, ["x"], ["y"])
    diagram.add_wires([("start", "a.x"), ("a.y", "b.x"), ("b.y", "c.x"), ("c.y", "end")])
    nodes = sorted(groups(picture(diagram), "node"), key=lambda node: extent(node)[0][0])
    assert [texts(node)[0] for node in nodes] == ["start", "a", "b", "c", "end"]


def test_each_type_has_one_colour_and_a_line_in_the_legend():
    svg = picture(loop())
    colours = [edge.find("{*}path").get("stroke") for edge in groups(svg, "edge")]
    assert sorted(map(colours.count, set(colours))) == [1, 2]
    assert {"people", "bites, per day"} <= set(texts(svg))


def test_more_types_than_colours_are_told_apart_by_dashes():
    ports = {f"p{i}": PortType(f"type {i}") for i in range(14)}
    diagram = Diagram(ports, ports)
    diagram.add_wires((port, port) for port in ports)
    paths = [edge.find("{*}path") for edge in groups(picture(diagram), "edge")]
    assert len({(path.get("stroke"), path.get("stroke-dasharray")) for path in paths}) == 14


def test_only_weights_other_than_one_are_labelled():
    diagram = loop()
    diagram.add_wire("vector.eir", "host.treatment", 0.9999)
    assert sorted(text for edge in groups(picture(diagram), "edge") for text in texts(edge)) == [
        "×0.9999",
        "×−0.5",
    ]


def test_defaults_are_shown_at_their_ports_even_through_an_opened_wall():
    assert "treatment = 0.25" in texts(picture(loop()))
    outer, inner = Diagram(), Diagram(["x"])
    outer.add_box("a", {"x": Port(default=2)})
    inner.add_box("b", ["alone", "merged"], ["y"])
    inner.add_wires([("x", "b.alone", 3), ("x", "b.merged"), ("b.y", "b.merged")])
    assert {"alone = 6", "merged + 2"} <= set(texts(picture(outer.substitute({"a": inner}))))


def named(name):
    """The name as a cluster, a box, its two ports, the diagram's two ports and a type."""
    inner = Diagram({name: PortType(name)}, [name])
    inner.add_box(name, [name], [name])
    outer = inner.copy()
    inner.add_wires([(name, f"{name}.{name}"), (f"{name}.{name}", name)])
    outer.add_wires([(name, f"{name}.{name}"), (f"{name}.{name}", name)])
    return outer.substitute({name: inner})


@pytest.mark.parametrize(
    "name",
    [
        *("two  words", '"it\'s"', r"\N \n \G \l \\", "end\\", "<b>x</b>", ">", "&lt; &#65; &", "a|b:c"),
        *("{x}", "]]>", "<!--", "蚊 комар λ 🦟", "one\ntwo", "node", " ", 'charset="latin1"', "%s"),
    ],
)
def test_a_name_is_drawn_as_typed(name):
    drawn = texts(picture(named(name)))
    for line in name.split("\n"):
        assert drawn.count(line) == 7


@pytest.mark.slow
@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.text(st.sampled_from("a\\\"'<>&;#\n\r\t\0\x1b\x7f\x85 \u2028\ud800\uffff"), min_size=1, max_size=8))
def test_no_name_can_break_the_picture(name):
    svg = picture(named(name))
    assert [len(groups(svg, kind)) for kind in ("cluster", "node", "edge")] == [1, 3, 2]


def test_a_name_too_long_for_any_page_is_cut():
    assert "x" * 200 + "…" in texts(picture(named("x" * 50_000)))


def test_an_empty_diagram_and_a_box_without_ports_can_be_drawn():
    diagram = Diagram()
    assert texts(picture(diagram)) == []
    diagram.add_box("alone")
    assert texts(picture(diagram)) == ["alone"]


def ring(count, reach):
    diagram = Diagram()
    for i in range(count):
        diagram.add_box(f"patch{i}", {"eir": Bites}, {"bites": Bites})
    pairs = [(i, (i + step) % count) for i in range(count) for step in range(reach)]
    diagram.add_wires((f"patch{i}.bites", f"patch{j}.eir", 1 / (2 + j % 3)) for i, j in pairs)
    return diagram


@pytest.mark.slow
def test_ten_thousand_like_boxes_are_folded_into_one():
    svg = picture(ring(10_000, 18))
    [node], [edge] = groups(svg, "node"), groups(svg, "edge")
    assert "patch0 … patch9999  ×10,000" in "".join(texts(node))
    assert texts(edge) == ["180,000 weighted wires"]


def test_like_clusters_are_folded_and_keep_their_insides():
    village = Diagram(["eir"], ["bites"])
    village.add_box("host", ["eir"], ["infectious"])
    village.add_box("vector", ["infectious"], ["bites"])
    village.autowire()
    patches = ring(100, 3)
    svg = picture(patches.substitute(dict.fromkeys(patches.boxes, village)))
    assert ["".join(texts(cluster)) for cluster in groups(svg, "cluster")] == ["patch0 … patch99  ×100"]
    assert sorted(texts(node)[0] for node in groups(svg, "node")) == ["host", "vector"]
    assert sorted(texts(edge) for edge in groups(svg, "edge")) == [[], ["300 weighted wires"]]


def test_wires_between_folded_boxes_do_not_pass_for_self_loops():
    diagram = Diagram()
    for i in range(50):
        diagram.add_box(f"cell{i}", ["x"], ["y"])
    diagram.add_wires((f"cell{i}.y", f"cell{(i + 1) % 50}.x") for i in range(50))
    assert "50 wires" in texts(picture(diagram))


def test_a_cluster_of_many_unlike_boxes_is_closed():
    inner, outer = Diagram(["x"]), Diagram(["x"])
    for i in range(60):
        inner.add_box(f"part{i}", [f"x{i}"])
    inner.add_wire("x", "part7.x7")
    outer.add_box("whole", ["x"])
    outer.autowire()
    assert sorted(texts(picture(outer.substitute({"whole": inner})))) == ["part7.x7", "whole", "x"]


@pytest.mark.parametrize(("boxes", "ports"), [(3, 500), (400, 1), (25, 2)])
def test_a_summary_of_unlike_boxes_is_small_and_accounts_for_every_wire(boxes, ports):
    rng, diagram = random.Random(0), Diagram()
    for b in range(boxes):
        diagram.add_box(f"b{b}", *([f"{side}{b}_{p}" for p in range(ports)] for side in "io"))
    for _ in range(3000):
        a, b = rng.randrange(boxes), rng.randrange(boxes)
        diagram.add_wire(f"b{a}.o{a}_{rng.randrange(ports)}", f"b{b}.i{b}_{rng.randrange(ports)}")
    svg = picture(diagram)
    counts = [int(re.sub(r"\D", "", "".join(texts(edge))) or 1) for edge in groups(svg, "edge")]
    assert sum(counts) == 3000
    assert len(counts) <= 90 and len(groups(svg, "node")) <= 30


def test_thousands_of_outer_ports_are_summarised():
    assert "… 4,996 more" in texts(picture(Diagram([f"x{i}" for i in range(5000)])))


def test_the_graphviz_graph_has_one_edge_for_each_wire():
    graph = loop().to_graphviz()
    assert isinstance(graph, graphviz.Digraph)
    assert graph.source.count("->") == 3


@pytest.mark.parametrize(
    ("name", "start"), [("a.svg", b"<?xml"), ("蚊 b.PNG", b"\x89PNG"), ("c.pdf", b"%PDF")]
)
def test_the_ending_chooses_the_format_and_no_program_is_needed(tmp_path, monkeypatch, name, start):
    monkeypatch.setenv("PATH", "")
    loop().draw(str(tmp_path / name))
    assert (tmp_path / name).read_bytes().startswith(start)
    assert os.listdir(tmp_path) == [name]


def test_an_unknown_ending_or_a_missing_folder_is_refused_by_name(tmp_path):
    with pytest.raises(WiringError, match=r"a\.jpg.*\.svg, \.png or \.pdf"):
        loop().draw(tmp_path / "a.jpg")
    with pytest.raises(FileNotFoundError, match=r"no folder .*missing"):
        loop().draw(tmp_path / "missing" / "a.svg")
    assert not os.listdir(tmp_path)


def test_a_failed_write_leaves_the_old_file_and_no_draft(tmp_path, monkeypatch):
    def fill_the_disk(file, content):
        file.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    file = tmp_path / "a.svg"
    file.write_text("old")
    monkeypatch.setattr(type(file), "write_bytes", fill_the_disk)
    with pytest.raises(OSError, match=r"No space.*a\.svg"):
        loop().draw(file)
    assert file.read_text() == "old"
    assert os.listdir(tmp_path) == ["a.svg"]


@pytest.mark.slow
def test_threads_drawing_at_once_get_the_same_picture(tmp_path):
    files = [tmp_path / f"{i}.png" for i in range(8)]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(loop().draw, files))
    assert len({file.read_bytes() for file in files}) == 1


def test_a_junction_is_a_node_that_lines_without_arrows_meet():
    diagram = Diagram()
    diagram.add_box("growth", outputs=["r"], shared=["r"])
    diagram.add_box("predation", shared=["r"])
    diagram.add_junction("rabbits", ["growth.r", "predation.r"])
    svg = picture(diagram)
    assert (texts(svg).count("rabbits"), texts(svg).count("r")) == (1, 3)
    lines = groups(svg, "edge")
    assert len(lines) == 2
    assert not any(part.tag.endswith("polygon") for line in lines for part in line)


def test_a_missing_system_library_says_what_to_install(tmp_path, monkeypatch):
    (tmp_path / "pygraphviz.py").write_text('raise ImportError("libgobject-2.0.so.0: cannot open file")')
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "pygraphviz", raising=False)
    with pytest.raises(ImportError, match=r"(?s)libgobject.*apt-get install libglib2\.0-0"):
        Diagram().draw(tmp_path / "empty.svg")


def test_a_type_has_the_same_colour_in_every_picture():
    def colour_of_people(*others):
        ports = {port_type.name: port_type for port_type in (*others, People)}
        diagram = Diagram(ports, ports)
        diagram.add_wires((port, port) for port in ports)
        nodes = groups(picture(diagram), "node")
        return next(node for node in nodes if texts(node) == ["people"]).find("{*}polygon").get("fill")

    many = [PortType(f"type {i}") for i in range(12)]
    assert colour_of_people() == colour_of_people(Bites) == colour_of_people(*many)


def ages(weights):
    host, outer = Diagram(["eir"], ["ill"]), Diagram()
    for age, weight in zip((0, 5, 15), weights, strict=True):
        host.add_box(f"age_{age}", ["eir"], ["ill"])
        host.add_wires([("eir", f"age_{age}.eir", weight), (f"age_{age}.ill", "ill")])
    outer.add_box("host", ["eir"], ["ill"])
    outer.add_box("vector", ["ill"], ["eir"])
    outer.autowire()
    return outer.substitute({"host": host})


def test_boxes_that_differ_only_in_name_are_drawn_as_one():
    svg = picture(ages([1, 1, 1]))
    assert sorted(texts(node)[0] for node in groups(svg, "node")) == ["age_0, age_5, age_15", "vector"]


@pytest.mark.parametrize("weights", [(1, 2, 3), (2, 1, 1), (1, 2, 1)])
def test_like_boxes_keep_their_order_from_top_to_bottom(weights):
    nodes = sorted(groups(picture(ages(weights)), "node"), key=lambda node: extent(node)[0][1])
    assert [texts(node)[0] for node in nodes if texts(node)[0] != "vector"] == ["age_0", "age_5", "age_15"]


@pytest.mark.parametrize("count", [2, 3, 4])
def test_like_frames_keep_their_order_from_top_to_bottom(count):
    village = Diagram(["eir"], ["people", "bites"])
    village.add_box("host", ["eir"], ["ill"])
    village.add_box("vector", ["ill"], ["bites"])
    village.add_wires([("eir", "host.eir"), ("host.ill", "people"), ("vector.bites", "bites")])
    village.add_wire("host.ill", "vector.ill")
    names = [f"patch{i}" for i in range(count)]
    whole = Diagram()
    whole.add_box("weather", outputs=["eir"])
    whole.add_box("clinic", ["people"])
    for weight, name in enumerate(names, 2):
        whole.add_box(name, ["eir"], ["people", "bites"])
        whole.add_wires([("weather.eir", f"{name}.eir", weight), (f"{name}.people", "clinic.people")])
    svg = picture(whole.substitute(dict.fromkeys(names, village)))
    frames = sorted(groups(svg, "cluster"), key=lambda frame: extent(frame)[0][1])
    assert [texts(frame)[0] for frame in frames] == names

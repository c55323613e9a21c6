"""A scene too large to read is made coarser, a step at a time, until it fits on a page."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator

from wiring.drawing.scene import (
    INPUTS,
    OUTPUTS,
    Bundle,
    Link,
    Name,
    Node,
    Path,
    Pin,
    Scene,
    bundled,
    caption,
    copies,
    shared,
)

# The most that can be read on one page.
MOST_BOXES = 30
MOST_LINKS = 90
MOST_LABELS = 40
MOST_PINS = 16
# So many interchangeable boxes within a frame are drawn as one. Up to the second number, all are named.
_FEWEST_TWINS = 3
_MOST_NAMED = 4


def summarise(scene: Scene) -> Scene:
    """The finest view of the scene that can be read; a small scene loses nothing."""
    for view in _coarser(scene):
        if len(view.nodes) - 2 <= MOST_BOXES:
            view = _with_few_pins(view, MOST_PINS)
            labels = sum(bool(caption(link, bundle)) for link, bundle in view.links.items())
            if len(view.links) <= MOST_LINKS and labels <= MOST_LABELS:
                break
    for depth in range(1, max(map(len, view.nodes))):
        view = _merged(view, depth, _twin_paths(view, depth))
    return view


def _twin_paths(scene: Scene, depth: int) -> dict[Path, Path]:
    """Map siblings that differ only in name, as age groups often do, to the one box that will show them."""
    traits: dict[Path, set[Hashable]] = {}
    for path, node in scene.nodes.items():
        if len(path) > depth and path[depth].kind == "box" and path[depth].copies == 1:
            pins = frozenset(node.left.items()), frozenset(node.right.items())
            traits.setdefault(path[: depth + 1], set()).add((path[depth + 1 :], pins))
    for link, bundle in scene.links.items():
        for box in {link.tail[: depth + 1], link.head[: depth + 1]} & traits.keys():
            ends = [
                ("own", end[depth + 1 :]) if end[: depth + 1] == box else end
                for end in (link.tail, link.head)
            ]
            traits[box].add((*ends, link.source, link.target, bundle))
    families: dict[Hashable, list[Path]] = {}
    for box, found in traits.items():
        families.setdefault((box[:-1], frozenset(found)), []).append(box)
    merged: dict[Path, Path] = {}
    for family in families.values():
        if len(family) >= _FEWEST_TWINS:
            names = [box[-1].text for box in family]
            text = ", ".join(names) if len(names) <= _MOST_NAMED else f"{names[0]} … {names[-1]}"
            merged.update(dict.fromkeys(family, (*family[0][:-1], Name(text, len(family)))))
    return merged


def _coarser(scene: Scene) -> Iterator[Scene]:
    """Yield ever coarser views: merge like boxes, close clusters, drop quiet boxes, and then drop pins."""
    yield scene
    deepest = max(map(len, scene.nodes))
    for by_name in (True, False):
        for depth in range(deepest):
            yield (scene := _merged(scene, depth, _family_paths(scene, depth, by_name)))
    for depth in range(deepest - 1, 0, -1):
        yield (scene := _closed(scene, depth))
    if len(scene.nodes) - 2 > MOST_BOXES:
        yield (scene := _busiest(scene, 12))
    for pins in (8, 4, 2):
        yield _with_few_pins(scene, pins)
    # With one pin a side, eight boxes and the diagram's own ports can have no more than 81 links.
    yield _with_few_pins(_busiest(scene, 8), 1)


def _merged(scene: Scene, depth: int, merged: dict[Path, Path]) -> Scene:
    """Draw several boxes at this depth as one. `merged` maps their paths to its path."""
    if not merged:
        return scene
    new_path = {p: merged.get(p[: depth + 1], p[: depth + 1]) + p[depth + 1 :] for p in scene.nodes}
    nodes: dict[Path, Node] = {}
    for path, node in scene.nodes.items():
        for kept, side in zip(nodes.setdefault(new_path[path], Node({}, {})), node, strict=True):
            for port, pin in side.items():
                if kept.setdefault(port, pin).note != pin.note:
                    kept[port] = Pin(pin.type, "= …")

    def moved(link: Link, bundle: Bundle) -> tuple[Link, Bundle]:
        tail, head = new_path[link.tail], new_path[link.head]
        if tail[: depth + 1] == head[: depth + 1] and len(shared(link.tail, link.head)) == depth:
            bundle = bundle._replace(across=True)
        return Link(tail, link.source, head, link.target), bundle

    return Scene(nodes, bundled(moved(*item) for item in scene.links.items()))


def _family_paths(scene: Scene, depth: int, by_name: bool) -> dict[Path, Path]:
    """Map each member of a family to the path of the one box that will show the family.

    A family is several siblings with the same contents and ports. With `by_name`, their names must also be
    the same but for numbers, as `patch1` and `patch2` are.
    """
    contents: dict[Path, list[object]] = {}
    for path, node in scene.nodes.items():
        if len(path) > depth and path[depth].kind in ("box", "junction"):
            ports = (frozenset((name, pin.type) for name, pin in side.items()) for side in node)
            contents.setdefault(path[: depth + 1], []).append((path[depth + 1 :], *ports))
    families: dict[Hashable, list[Path]] = {}
    for path, inside in contents.items():
        stem = re.sub(r"\d+", "0", path[-1].text) if by_name else ""
        families.setdefault((path[:-1], path[-1].kind, stem, frozenset(inside)), []).append(path)
    merged: dict[Path, Path] = {}
    for family in families.values():
        if len(family) > 1:
            first = family[0][-1].text.split(" … ")[0]
            last = family[-1][-1].text.split(" … ")[-1]
            name = Name(f"{first} … {last}", sum(path[-1].copies for path in family), family[0][-1].kind)
            merged.update(dict.fromkeys(family, (*family[0][:-1], name)))
    return merged


def _closed(scene: Scene, depth: int) -> Scene:
    """Clusters at this depth become boxes, whose pins are where links crossed their walls."""
    nodes = {path[:depth]: node if len(path) <= depth else Node({}, {}) for path, node in scene.nodes.items()}
    links = []
    for (tail, source, head, target), bundle in scene.links.items():
        if len(tail) > depth and tail[:depth] == head[:depth] and not bundle.across:
            continue
        if len(tail) > depth:
            source = f"{tail[depth].text}.{source}"
            nodes[tail[:depth]].right[source] = Pin(bundle.type)
        if len(head) > depth:
            target = f"{head[depth].text}.{target}"
            nodes[head[:depth]].left[target] = Pin(bundle.type)
        links.append((Link(tail[:depth], source, head[:depth], target), bundle))
    return Scene(nodes, bundled(links))


def _busiest(scene: Scene, most: int) -> Scene:
    """The boxes with the most wires stay, and one node stands for the others."""
    boxes = [path for path in scene.nodes if path not in (INPUTS, OUTPUTS)]
    if len(boxes) <= most:
        return scene
    load: Counter[Path] = Counter()
    for link, bundle in scene.links.items():
        load[link.tail] += bundle.wires
        load[link.head] += bundle.wires
    others = set(sorted(boxes, key=lambda path: (path[0].kind == "rest", -load[path]))[most - 1 :])
    rest = (Name("other boxes", sum(map(copies, others)), "rest"),)
    nodes = {path: node for path, node in scene.nodes.items() if path not in others}
    nodes[rest] = Node({"…": Pin()}, {"…": Pin()})

    def moved(path: Path, port: str) -> tuple[Path, str]:
        return (rest, "…") if path in others else (path, port)

    links = (
        (Link(*moved(link.tail, link.source), *moved(link.head, link.target)), bundle)
        for link, bundle in scene.links.items()
    )
    return Scene(nodes, bundled(links))


def _with_few_pins(scene: Scene, most: int) -> Scene:
    """On a side with too many pins, the last one drawn stands for all that are left."""
    nodes = {
        path: Node(_first(node.left, most), _first(node.right, most)) for path, node in scene.nodes.items()
    }

    def drawn(side: dict[str, Pin], port: str) -> str:
        return port if port in side else next(reversed(side))

    links = (
        (Link(tail, drawn(nodes[tail].right, source), head, drawn(nodes[head].left, target)), bundle)
        for (tail, source, head, target), bundle in scene.links.items()
    )
    return Scene(nodes, bundled(links))


def _first(side: dict[str, Pin], most: int) -> dict[str, Pin]:
    if len(side) <= most:
        return side
    pins = list(side.items())
    # Of a very long list, the first few say as much as the first dozen.
    keep = most - 1 if len(pins) <= 2 * most else min(most - 1, 4)
    types = {pin.type for _, pin in pins[keep:]}
    name = f"… {len(pins) - keep:,} {'more' if keep else 'ports'}"
    return {**dict(pins[:keep]), name: Pin(types.pop() if len(types) == 1 else None)}

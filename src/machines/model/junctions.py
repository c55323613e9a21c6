"""States that meet at a junction become one. Each box then reaches the whole through an index map."""

from collections.abc import Mapping, Sequence

from machines.model.names import Description, Layout
from wiring import SAME_UNIT, Netlist, WiringError, conversion, listing, suggestion


def glued(parts: Mapping[str, Layout], diagram: Netlist) -> tuple[Layout, Sequence[int]]:
    """The states of a filled diagram, and the position among them of each box's states in turn."""
    apart = Layout.joined("state", [(f"{name}.", layout) for name, layout in parts.items()])
    entry_of = _shared_entries(parts, diagram)
    if not diagram.junctions:
        return apart, range(apart.size)
    merger = _Merger(apart)
    for name, ends in diagram.junctions:
        entry_of[name] = merger.merge(name, {end: entry_of[end] for end in ends})
    return merger.result()


class _Merger:
    """The boxes' states, as junctions merge them one after another: a union-find over their entries.

    Attributes:
        apart: The states before any are merged.
        parent: For each entry, the one that it was merged into, or itself.
        paths: What each entry is now called.
        descriptions: What is now known of each entry.
        known_as: The entry of every path that a state has had. These stay as aliases.
    """

    def __init__(self, apart: Layout) -> None:
        self.apart = apart
        self.parent = list(range(len(apart.paths)))
        self.paths = list(apart.paths)
        self.descriptions = list(apart.descriptions)
        self.known_as = dict(apart.entries)

    def root(self, entry: int) -> int:
        """The entry that now stands for this one."""
        while self.parent[entry] != entry:
            entry = self.parent[entry]
        return entry

    def merge(self, name: str, ends: Mapping[str, int]) -> int:
        """Make one state of the entries at a junction's ends, and return its entry."""
        members = {end: self.root(entry) for end, entry in ends.items()}
        if len({self.apart.shapes[entry] for entry in members.values()}) > 1:
            shapes = listing(f"{end} has {self.apart.shapes[entry]}" for end, entry in members.items())
            raise WiringError(f"the junction {name} joins states of different shapes: {shapes}.")
        kept = members.get(name, min(members.values()))
        described = {end: self.descriptions[entry] for end, entry in members.items()}
        self.descriptions[kept] = _common_description(name, described)
        for entry in members.values():
            self.parent[entry] = kept
        # An end may be short for a state's path, and then it is the path that stays.
        if name in self.known_as or name not in members:
            self.paths[kept] = name
            self.known_as[name] = kept
        return kept

    def result(self) -> tuple[Layout, list[int]]:
        """The layout of the merged states, and the position there of each number of `apart`."""
        kept = [entry for entry, parent in enumerate(self.parent) if entry == parent]
        place = {entry: k for k, entry in enumerate(kept)}
        roots = {path: self.root(entry) for path, entry in self.known_as.items()}
        layout = Layout(
            "state",
            [self.paths[entry] for entry in kept],
            [self.apart.shapes[entry] for entry in kept],
            aliases={path: place[root] for path, root in roots.items() if path != self.paths[root]},
            levels=self.apart.levels,
            descriptions=[self.descriptions[entry] for entry in kept],
        )
        return layout, [i for entry in range(len(self.parent)) for i in layout.span(place[self.root(entry)])]


def _common_description(junction: str, ends: Mapping[str, Description]) -> Description:
    """The first symbol, unit, doc and labels that the ends give. They must agree on labels and unit."""
    labels = {end: each.labels for end, each in ends.items() if each.labels}
    if len(set(labels.values())) > 1:
        found = listing(f"{end} has {[list(axis) for axis in axes]}" for end, axes in labels.items())
        raise WiringError(
            f"the junction {junction} joins arrays with different labels: {found}. "
            "Give them the same labels, in the same order."
        )
    units = {end: each.unit for end, each in ends.items() if each.unit}
    unit = next(iter(units.values()), None)
    if any(conversion(unit, other) != SAME_UNIT for other in units.values()):
        found = listing(f"{end} is in {each}" for end, each in units.items())
        raise WiringError(
            f"the junction {junction} joins states with different units: {found}. They are one number, which "
            "cannot be converted as a wire's signal is, so write the boxes in one unit."
        )
    symbol = next((each.symbol for each in ends.values() if each.symbol), None)
    doc = next((each.doc for each in ends.values() if each.doc), None)
    is_total = any(each.is_total for each in ends.values())
    return Description(symbol, unit, doc, next(iter(labels.values()), ()), is_total)


def _shared_entries(parts: Mapping[str, Layout], diagram: Netlist) -> dict[str, int]:
    """The entry of each state that a box shares, among the entries of all the boxes."""
    first_entry = {}
    count = 0
    for name, part in parts.items():
        first_entry[name] = count
        count += len(part.paths)
    return {
        end: first_entry[box] + _entry_in_box(box, state, parts[box])
        for end, (box, state) in diagram.shared.items()
    }


def _entry_in_box(box: str, state: str, states: Layout) -> int:
    found = states.matches(state)
    if len(found) == 1:
        return found[0]
    if found:
        paths = listing(states.paths[entry] for entry in found)
        raise WiringError(f"{box} shares {state!r}, which could be any of {paths}. Name one.")
    hint = "Only a whole array can be shared." if states.knows(state) else suggestion(state, states.paths)
    raise WiringError(f"{box} shares {state!r}, but what fills it has no such state. {hint}")

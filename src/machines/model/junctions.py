"""States that meet at a junction become one. Each box then reaches the whole through an index map."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

from machines.model.names import Layout
from wiring import Netlist, WiringError, listing, suggestion


def glued(parts: Mapping[str, Layout], diagram: Netlist) -> tuple[Layout, Sequence[int]]:
    """The states of a filled diagram, and the position there of each box's states in turn."""
    apart = Layout.joined("state", [(f"{name}.", layout) for name, layout in parts.items()])
    first = dict(
        zip(parts, accumulate((len(part.paths) for part in parts.values()), initial=0), strict=False)
    )
    entries = {
        end: first[box] + _exposed(box, state, parts[box]) for end, (box, state) in diagram.shared.items()
    }
    if not diagram.junctions:
        return apart, range(apart.size)
    paths, home, old_paths = list(apart.paths), list(range(len(apart.paths))), dict(apart.entries)

    def find(entry: int) -> int:
        while home[entry] != entry:
            entry = home[entry]
        return entry

    for name, ends in diagram.junctions:
        members = {end: find(entries[end]) for end in ends}
        if len({apart.shapes[entry] for entry in members.values()}) > 1:
            shapes = listing(f"{end} has {apart.shapes[entry]}" for end, entry in members.items())
            raise WiringError(f"the junction {name} joins states of different shapes: {shapes}.")
        kept = members.get(name, min(members.values()))
        for entry in members.values():
            home[entry] = kept
        # An end may be short for a state's path, and then it is the path that stays.
        if name in old_paths or name not in members:
            paths[kept], old_paths[name] = name, kept
        entries[name] = kept
    place = {entry: k for k, entry in enumerate(e for e, at in enumerate(home) if e == at)}
    aliases = {path: place[find(entry)] for path, entry in old_paths.items() if path != paths[find(entry)]}
    layout = Layout(
        "state", [paths[e] for e in place], [apart.shapes[e] for e in place], None, aliases, apart.levels
    )
    places = (place[find(entry)] for entry in range(len(home)))
    return layout, [i for k in places for i in range(layout.starts[k], layout.starts[k + 1])]


def _exposed(box: str, state: str, states: Layout) -> int:
    found = states.matches(state)
    if len(found) == 1:
        return found[0]
    if found:
        paths = listing(states.paths[entry] for entry in found)
        raise WiringError(f"{box} shares {state!r}, which could be any of {paths}. Name one.")
    hint = "Only a whole array can be shared." if states.knows(state) else suggestion(state, states.paths)
    raise WiringError(f"{box} shares {state!r}, but what fills it has no such state. {hint}")

"""From the ids of a file to the names of a machine, and from the names that a user gives back to ids."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from math import prod

from machines.exchange.sbml.annotations import Note
from machines.exchange.sbml.mathml import SYMBOL
from machines.exchange.sbml.symbols import Symbols
from machines.model.names import BadName, Layout
from wiring import listing, suggestion


class Names:
    """Ids in the order of a layout. Each is its own name, unless its note gives another, and an index."""

    def __init__(self, what: str, notes: Mapping[str, Note]) -> None:
        arrays: dict[str, list[tuple[tuple[int, ...], str]]] = {}
        for key, note in notes.items():
            arrays.setdefault(note.name or key, []).append((note.index, key))
        shapes = []
        for name, members in arrays.items():
            members.sort()
            places = {index for index, _ in members}
            shapes.append(shape := tuple(max(axis) + 1 for axis in zip(*places, strict=False)))
            if not (len(members) == len(places) == prod(shape) and {len(shape)} == set(map(len, places))):
                raise ValueError(f"the elements called {name} are not one {what}, nor a whole array of them.")
        self.notes, self.layout = notes, Layout(what, arrays, shapes)
        self.ids = [key for members in arrays.values() for _, key in members]
        self.firsts = [members[0][1] for members in arrays.values()]
        self.places = {key: i for i, key in enumerate(self.ids)}

    def ids_of(self, name: str, keyword: str) -> list[str]:
        try:
            return [self.ids[i] for i in self.layout.select(name).index.ravel().tolist()]
        except BadName as error:
            raise ValueError(f"in {keyword}, {error}") from None


def chosen(given: Iterable[str] | Mapping[str, str], keyword: str) -> dict[str, str]:
    """A keyword's names, each under the name that it is to have."""
    if not isinstance(given, str) and isinstance(given, Iterable):
        pairs = list(given.items() if isinstance(given, Mapping) else ((name, name) for name in given))
        if all(isinstance(name, str) and name for pair in pairs for name in pair):
            return dict(pairs)
    raise TypeError(f'{keyword} must be a list of ids, such as ["I"], not {given!r}.')


def infections_among(
    symbols: Symbols, number: Callable[[int], float], infected: Sequence[str], given: Sequence[str] | None
) -> list[str]:
    """The ids to mark as new infections. `number` gives a formula's value in the file."""
    if given is not None:
        known = [*symbols.reactions, *symbols.assigned]
        if unknown := [name for name in given if name not in known]:
            raise ValueError(
                f"infections names {unknown[0]!r}, which is no reaction and has no assignment rule. "
                f"{suggestion(unknown[0], known)}"
            )
        return list(given)
    if not infected:
        return []
    gaining, plain = [], []
    for name, reaction in symbols.reactions.items():
        before, after = (
            sum(number(count) for species, count in end if species in infected)
            for end in (reaction.reactants, reaction.products)
        )
        if after > before:
            gaining.append(name)
            takes_others = any(species not in infected for species, _ in reaction.reactants)
            plain.append(takes_others and not _read_by(symbols, name).isdisjoint(infected))
    if not (gaining and all(plain)):
        raise ValueError(
            f"say which reactions are new infections, with infections=[...]. Those that add to the infected "
            f"are: {listing(gaining)}. A variable with an assignment rule, such as a force of "
            "infection, serves too."
        )
    return gaining


def _read_by(symbols: Symbols, reaction: str) -> set[str]:
    """The ids that a reaction's rate reads, through any rules."""
    graph, found, waiting = symbols.graph, set[str](), [symbols.reactions[reaction].rate]
    while waiting:
        names = {graph.nodes[node][2][1] for node in graph.find([waiting.pop()], SYMBOL)} - found
        found |= names
        waiting += [symbols.assigned[name] for name in names if name in symbols.assigned]
    return found

"""From the ids of a file to the names of a machine, and from the names that a user gives back to ids."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from math import prod

from machines.exchange.boxes import checked_description
from machines.exchange.sbml.annotations import Note
from machines.exchange.sbml.symbols import SymbolTable
from machines.model.names import BadName, Description, Layout, Shape
from wiring import listing, suggestion


class Names:
    """The ids of one kind (states, say) in the order of a machine's layout.

    An id is its own name, unless its note gives another name and an index in an array.

    Attributes:
        notes: The note of each id.
        layout: The names and shapes in the machine.
        ids: The ids, one for each element of the layout.
        firsts: The first id of each name.
        places: The position of each id in `ids`.
    """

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
        self.notes = notes
        descriptions = [
            checked_description(what, name, shape, _description([notes[key] for _, key in members], shape))
            for (name, members), shape in zip(arrays.items(), shapes, strict=True)
        ]
        self.layout = Layout(what, arrays, shapes, descriptions=descriptions)
        self.ids = [key for members in arrays.values() for _, key in members]
        self.firsts = [members[0][1] for members in arrays.values()]
        self.places = {key: i for i, key in enumerate(self.ids)}

    def ids_of(self, name: str, keyword: str) -> list[str]:
        try:
            return [self.ids[i] for i in self.layout.select(name).index.ravel().tolist()]
        except BadName as error:
            raise ValueError(f"in {keyword}, {error}") from None


def _description(elements: Sequence[Note], shape: Shape) -> Description:
    """What the notes of an array's elements, in order, say of the whole array."""
    first = elements[0]
    labels = []
    if all(len(each.labels) == len(shape) for each in elements):
        for axis in range(len(shape)):
            by_index = {each.index[axis]: each.labels[axis] for each in elements}
            labels.append(tuple(by_index.values()))
    return Description(
        first.symbol or None, first.unit or None, first.doc or None, tuple(labels), first.is_stage
    )


def chosen(given: Iterable[str] | Mapping[str, str], keyword: str) -> dict[str, str]:
    """A keyword's names, each under the name that it is to have."""
    if not isinstance(given, str) and isinstance(given, Iterable):
        pairs = list(given.items() if isinstance(given, Mapping) else ((name, name) for name in given))
        if all(isinstance(name, str) and name for pair in pairs for name in pair):
            return dict(pairs)
    raise TypeError(f'{keyword} must be a list of ids, such as ["I"], not {given!r}.')


def infections_among(
    symbols: SymbolTable, number: Callable[[int], float], infected: Sequence[str], given: Sequence[str] | None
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
    gaining, is_transmission = [], []
    for name, reaction in symbols.reactions.items():
        before, after = (
            sum(number(count) for species, count in end if species in infected)
            for end in (reaction.reactants, reaction.products)
        )
        if after > before:
            gaining.append(name)
            takes_others = any(species not in infected for species, _ in reaction.reactants)
            is_transmission.append(
                takes_others and not symbols.ids_read_by(reaction.rate).isdisjoint(infected)
            )
    if not (gaining and all(is_transmission)):
        raise ValueError(
            f"say which reactions are new infections, with infections=[...]. Those that add to the infected "
            f"are: {listing(gaining)}. A variable with an assignment rule, such as a force of "
            "infection, serves too."
        )
    return gaining

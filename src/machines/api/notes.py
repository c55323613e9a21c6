"""What a host from the library knows of its age groups, kept when another machine is made from it.

A measure that is aimed at some ages reads three attributes of the host, which saved files hold too.
`age_edges` and `death_rate` describe the groups. If the host lacks the ports that such a measure needs,
`with_age_ports` is the same host with those ports, or a function that builds it.
"""

from collections.abc import Callable
from functools import partial

from machines.api.machine import Machine

_AGES = ("age_edges", "death_rate")


def keep_ages(old: Machine, new: Machine, remake: Callable[[Machine], Machine] | None = None) -> None:
    """Give a machine that has just been made the age groups of the one that it was made from.

    `remake` makes it in the same way from another machine. Without that, only a host that has the age ports
    already can pass its ages on.
    """
    notes = vars(old)
    if twin := notes.get("with_age_ports"):
        if remake is None:
            return
        vars(new)["with_age_ports"] = partial(_remade, twin, remake)
    vars(new).update({name: notes[name] for name in _AGES if name in notes})


def _remade(twin: Machine | Callable[[], Machine], remake: Callable[[Machine], Machine]) -> Machine:
    return remake(twin if isinstance(twin, Machine) else twin())

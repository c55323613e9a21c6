"""`equations`: a machine as it would stand in a paper."""

from collections.abc import Iterable

from machines.api.machine import Machine, check_machine
from machines.compose.inline import system_of
from machines.model.ticks import check_continuous
from machines.present.equations import Equations, equations_of


def equations(machine: Machine, only: str | Iterable[str] | None = None) -> Equations:
    """The composed system: a SymPy equation for the rate of each state, in the order of `state_names`.

    States and outer inputs are functions of `t`. A parameter is a symbol whose `name` is its full path, and
    which prints in LaTeX as its `symbol`. Events are not shown. Each equation is written out in full, but the
    list prints each wire's signal once, as one of its `definitions`.

    `only` names the boxes, states or elements whose equations are wanted, such as `"vector"` or `"S[0]"`. A
    signal with a very long definition then stays an unknown function. Equations that would fill over ten
    pages are refused, unless `only` is `"*"`.
    """
    check_machine(machine, "what equations takes")
    system = system_of(machine.model.spec)
    check_continuous(system, "equations")
    return equations_of(machine.model, system, only)

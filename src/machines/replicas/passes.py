"""The passes of a run, made once for each kind of box of a folded system and then unfolded."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from machines.expression.graph import NOW
from machines.model.system import OpenSystem
from machines.replicas.copies import Copies, Domain, Numbering, Run
from machines.replicas.unfolded_graph import Unfolded
from machines.replicas.unfolding import Folded, spread, unfolded
from machines.transform.delays import DENSE_OUTPUT, LEAD_IN, Delays
from machines.transform.parameter_vector import TIME_SLOTS
from machines.transform.passes import Passed, conditions_of
from machines.transform.pulses import MOST_LANDMARKS, Pulses
from machines.transform.sensitivities import add_sensitivities
from machines.transform.states import Hidden, add_states
from machines.transform.switches import Switches


def unfolded_passes(folded: Folded, passed: Passed) -> Passed | None:
    """What the passes give for the plain system, from what they gave for the folded one.

    None if they gave each copy an event on a condition of its own.
    """
    system, hidden, delays, _, switches, pulses = passed
    if folded.copies.sizes and conditions_of(system):
        return None
    copies = _with_added(folded, passed) if folded.copies.sizes else folded.copies
    lead_in = delays.lead_in.rates if delays.lead_in else ()
    pairs = (
        *delays.futures.items(),
        *switches.timed.items(),
        *switches.roots.items(),
        *pulses.landmarks.items(),
    )
    more = [*delays.lags, *delays.lead_times, *lead_in, *hidden.requirements, *pulses.paces]
    more += [*switches.timed_tables, *switches.forecasts, *(node for pair in pairs for node in pair)]
    system = unfolded(replace(folded, system=system, copies=copies), more)
    graph = cast(Unfolded, system.graph)

    def every(nodes: Iterable[int]) -> list[int]:
        return list(dict.fromkeys(each for node in nodes for each in graph.ids(node).tolist()))

    def paired(nodes: Mapping[int, int]) -> dict[int, int]:
        found: dict[int, int] = {}
        for key, value in nodes.items():
            domain = max(graph.domain(key), graph.domain(value), key=len)
            found.update(zip(graph.ids(key, domain).tolist(), graph.ids(value, domain).tolist(), strict=True))
        return found

    before = OpenSystem(graph, system.inputs, system.parameters, fed=system.fed)
    before = add_states(before, spread(copies.numbering(LEAD_IN), lead_in, graph.ids))
    past = folded.copies.numbering("state").size_of(delays.past) if delays.past else 0
    delays = Delays(
        every(delays.lags),
        paired(delays.futures),
        before if lead_in else None,
        every(delays.lead_times),
        past,
    )
    switches = Switches(paired(switches.timed), paired(switches.roots), {NOW: switches.kinds[NOW]})
    switches.timed_tables = every(passed.switches.timed_tables)
    switches.forecasts = every(passed.switches.forecasts)
    landmarks = paired(pulses.landmarks)
    pulses = Pulses(
        pulses.possible, landmarks if len(landmarks) <= MOST_LANDMARKS else {}, every(pulses.paces)
    )
    hidden = _unfolded_hidden(folded, graph, hidden)
    return Passed(system, hidden, delays, add_sensitivities(system, (), delays)[1], switches, pulses)


def _with_added(folded: Folded, passed: Passed) -> Copies:
    """The copies of the states and parameters that the passes added."""
    system, hidden, delays = passed[:3]
    copies = folded.copies
    own, params = copies.numbering("state"), copies.numbering("param")
    if delays.past:
        singles = Run((), TIME_SLOTS, np.array([0]))
        params = params.followed_by([singles]).followed_by(own.runs)

    def extended(numbering: Numbering, domain: Domain) -> Numbering:
        return numbering.followed_by([Run(domain, 1, np.arange(copies.count(domain)))])

    def numbered() -> Copies:
        return replace(
            copies, numberings={"state": states, DENSE_OUTPUT: states, LEAD_IN: before, "param": params}
        )

    states, before = own, Numbering()
    for state in hidden.stages:
        states = extended(states, own.find(state)[0])
    # An integral has as many copies as its integrand, which may read the integrals before it.
    for rate in delays.lead_in.rates if delays.lead_in else ():
        before = extended(before, numbered().domain_in(system.graph, rate))
    for rate in system.rates[states.count :]:
        states = extended(states, numbered().domain_in(system.graph, rate))
    return numbered()


def _unfolded_hidden(folded: Folded, graph: Unfolded, hidden: Hidden) -> Hidden:
    states = graph.copies.numbering("state")
    first = folded.copies.numbering("state").count

    def said_of_each(text: str, domain: Domain) -> Sequence[str]:
        if not domain:
            return [text]
        names = folded.boxes[domain[-1]]
        return [text.replace(f" {names[0]}.", f" {name}.") for name in names]

    labels = (said_of_each(label, states.find(first + k)[0]) for k, label in enumerate(hidden.labels))
    requirements: dict[int, Any] = {}
    for node, text in hidden.requirements.items():
        requirements.update(
            zip(graph.ids(node).tolist(), said_of_each(text, graph.domain(node)), strict=True)
        )
    return Hidden([label for each in labels for label in each], requirements, hidden.complaints)

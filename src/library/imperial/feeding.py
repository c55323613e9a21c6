"""The feeding cycle of the Imperial College model, with nets and spraying."""

from functools import cache
from math import inf
from types import SimpleNamespace
from typing import Any

import numpy as np

from library.ages import YEAR
from library.imperial import protection
from library.interfaces import BLOODMEAL_INPUTS, BLOODMEAL_OUTPUTS
from library.interventions.schedules import rounds_a_day, strength
from library.keywords import ANY, NONNEGATIVE, POSITIVE, SHARE, Meaning, factory_in, parameters
from library.ports import Cost, PerMosquito
from machines import DelayMachine, Machine
from wiring import Port

_ALWAYS = {
    "gametocyte_lag": Meaning("d_G", "day", NONNEGATIVE, "The time that infectivity lags infection by.")
}
_HABITS = {
    "human_share": Meaning("Q_0", "1", (POSITIVE[0], 1), "The share of blood meals taken from people."),
    "search_time": Meaning(r"\tau_1", "day", NONNEGATIVE, "The time spent on one attempt to feed."),
    "bites_in_bed": Meaning(r"\Phi_B", "1", SHARE, "The share of bites on people who are in bed."),
    "bites_indoors": Meaning(r"\Phi_I", "1", SHARE, "The share of bites on people indoors, in bed or not."),
}
_MEASURES = {
    "nets": {
        "net_repellency": Meaning("r_{N0}", "1", SHARE, "The chance that a new net turns a mosquito away."),
        "old_net_repellency": Meaning("r_{N1}", "1", SHARE, "The same once its insecticide has gone."),
        "net_killing": Meaning("d_{N0}", "1", SHARE, "The chance that a new net kills it."),
        "net_half_life": Meaning(
            "h_N", "day", POSITIVE, "The half-life of a net's insecticide.", endless=True
        ),
        "net_start": Meaning("t_N", "day", ANY, "When nets are first given out."),
        "net_every": Meaning("e_N", "day", POSITIVE, "The time from one net campaign to the next."),
        "net_cost": Meaning("c_N", "money/person", NONNEGATIVE, "A campaign's cost for each person reached."),
    },
    "spraying": {
        "resting_indoors": Meaning(
            r"\chi", "1", SHARE, "The share of mosquitoes that rest indoors once fed."
        ),
        "spray_repellency": Meaning(
            "r_{S0}", "1", SHARE, "The chance that fresh spray turns a mosquito away."
        ),
        "spray_killing": Meaning("d_{S0}", "1", SHARE, "The chance that it kills one that rests on it."),
        "spray_half_life": Meaning("h_S", "day", POSITIVE, "The half-life of the spray.", endless=True),
        "spray_start": Meaning("t_S", "day", ANY, "When houses are first sprayed."),
        "spray_every": Meaning("e_S", "day", POSITIVE, "The time from one round of spraying to the next."),
        "spray_cost": Meaning("c_S", "money/person", NONNEGATIVE, "A round's cost for each person reached."),
    },
}
_PREFIXES = {"nets": "net", "spraying": "spray"}


@factory_in("bloodmeals")
def feeding_cycle(
    *,
    nets: float = 0,
    spraying: float = 0,
    gametocyte_lag: float = 12.5,
    human_share: float = 0.92,
    search_time: float = 0.69,
    bites_in_bed: float = 0.89,
    bites_indoors: float = 0.97,
    resting_indoors: float = 0.86,
    net_repellency: float = 0.56,
    old_net_repellency: float = 0.24,
    net_killing: float = 0.41,
    net_half_life: float = 2.64 * YEAR,
    net_start: float = 0,
    net_every: float = 3 * YEAR,
    net_cost: float | None = None,
    spray_repellency: float = 0.6,
    spray_killing: float = 1,
    spray_half_life: float = 0.5 * YEAR,
    spray_start: float = 0,
    spray_every: float = YEAR,
    spray_cost: float | None = None,
) -> Machine:
    """A bloodmeal in which a mosquito tries again until it feeds or dies (Griffin et al. 2010).

    `nets` and `spraying` are the shares of people covered. Each attempt may end in a bite, a retreat or
    death, which sets the biting rate and the output `killing`. `exposure` is that of `gametocyte_lag` days
    ago. The defaults are the authors' for An. gambiae.

    A host with classes of protection, such as `hosts.imperial(nets=0.6)`, gets each class's own bites, and
    its coverage is the one that counts. Any other host gets the mean.
    """
    keywords = dict(locals())
    covered = {name: each.value for name, each in protection.coverages(nets, spraying).items()}
    meanings = _ALWAYS | {
        name: each for measure in covered for name, each in (_HABITS | _MEASURES[measure]).items()
    }
    parameters(_ALWAYS | _HABITS | _MEASURES["nets"] | _MEASURES["spraying"], keywords)
    if bites_in_bed > bites_indoors:
        raise ValueError(
            f"bites_in_bed ({bites_in_bed:g}) are among bites_indoors ({bites_indoors:g}), so no more."
        )
    if max(net_repellency + net_killing, old_net_repellency) > 1:
        raise ValueError(
            f"net_repellency and net_killing must add up to at most 1, not {net_repellency + net_killing:g}."
        )
    params = parameters(meanings, keywords)
    inputs, outputs = dict(BLOODMEAL_INPUTS), dict(BLOODMEAL_OUTPUTS)
    if types := protection.port_types(covered):
        shares = Port(types["protection"], protection.shares(SimpleNamespace(**covered)))
        inputs |= {"mortality": PerMosquito, "protection": shares} | protection.optional(
            types, "extra_infectious"
        )
        outputs |= {"killing": PerMosquito, "extra_eir": types["extra_eir"]}
    if params.keys() & {"net_cost", "spray_cost"}:
        outputs["cost"] = Cost
    return DelayMachine(params=params, inputs=inputs, outputs=outputs, readout=_readout(tuple(covered)))


@cache
def _readout(measures: tuple[str, ...]) -> Any:
    return (lambda u, x, h, p, t: _controlled(measures, x, h, p, t)) if measures else _uncontrolled


def _uncontrolled(u: Any, x: Any, h: Any, p: Any, t: Any) -> dict[str, Any]:
    then = h.inputs(t - p.gametocyte_lag)
    return {
        "eir": x.biting_rate * x.infectious_vectors / x.hosts,
        "exposure": then.biting_rate * then.infectious_hosts / then.hosts,
    }


def _controlled(measures: tuple[str, ...], x: Any, h: Any, p: Any, t: Any) -> dict[str, Any]:
    biting, _, mortality = _cycle(measures, x, p, t)
    by_class = biting * x.infectious_vectors / x.hosts
    eir = x.protection @ by_class
    then = h.inputs(t - p.gametocyte_lag)
    _, feeding, _ = _cycle(measures, then, p, t - p.gametocyte_lag)
    outputs = {
        "eir": eir,
        "extra_eir": by_class - eir,
        "exposure": feeding @ (then.protection * then.infectious_hosts + then.extra_infectious) / then.hosts,
        "killing": mortality - x.mortality,
    }
    costs = [
        p[f"{_PREFIXES[name]}_cost"] * rounds_a_day(_schedule(name, p), t) * x.hosts * (x.protection @ has)
        for name, has in _holders(measures).items()
        if hasattr(p, f"{_PREFIXES[name]}_cost")
    ]
    return outputs | {"cost": sum(costs)} if costs else outputs


def _cycle(measures: tuple[str, ...], x: Any, p: Any, t: Any) -> tuple[Any, Any, Any]:
    """β and α, a mosquito's bites and the bites that it survives if all were of one class; and μ."""
    bites, survives, retreats = _attempt(measures, p, t)
    fed = 1 - p.human_share + p.human_share * (x.protection @ survives)
    repeats = p.human_share * (x.protection @ retreats)
    undisturbed = x.biting_rate / p.human_share
    # f/f₀, written so that it holds when none bite.
    pace = 1 / (1 + undisturbed * p.search_time * repeats / (1 - repeats))
    lives = np.exp(-x.mortality * p.search_time)
    finds_a_meal = fed * lives / (1 - repeats * lives)
    mortality = pace * (x.mortality * (1 - undisturbed * p.search_time) - undisturbed * np.log(finds_a_meal))
    attempts = pace * x.biting_rate / fed
    return attempts * bites, attempts * survives, mortality


def _attempt(measures: tuple[str, ...], p: Any, t: Any) -> tuple[Any, Any, Any]:
    """y, w and z: for each class, the chance of a bite, of a bite that is survived, and of a retreat."""
    holders = _holders(measures)
    net_repels = net_kills = spray_repels = spray_kills = 0.0
    if "nets" in measures:
        fresh, given = strength(_schedule("nets", p), t), np.where(t >= p.net_start, 1.0, 0.0)
        net_repels = holders["nets"] * (p.net_repellency * fresh + p.old_net_repellency * (given - fresh))
        net_kills = holders["nets"] * p.net_killing * fresh
    if "spraying" in measures:
        fresh = holders["spraying"] * strength(_schedule("spraying", p), t)
        spray_repels, spray_kills = p.spray_repellency * fresh, p.resting_indoors * p.spray_killing * fresh
    outdoors = 1 - p.bites_indoors
    indoors = (1 - spray_repels) * (p.bites_indoors - p.bites_in_bed * (net_repels + net_kills))
    retreats = p.bites_indoors * spray_repels + p.bites_in_bed * (1 - spray_repels) * net_repels
    return outdoors + indoors, outdoors + indoors * (1 - spray_kills), retreats


def _holders(measures: tuple[str, ...]) -> dict[str, Any]:
    """For each measure, 1 for the classes that have it and 0 for the others."""
    return {name: np.array([float(each[name]) for each in protection.classes(measures)]) for name in measures}


def _schedule(measure: str, p: Any) -> SimpleNamespace:
    times = {name: p[f"{_PREFIXES[measure]}_{name}"] for name in ("start", "every", "half_life")}
    return SimpleNamespace(**times, stop=inf)

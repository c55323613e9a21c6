"""The feeding cycle of the Imperial College model, with nets and spraying."""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from library.ages import YEAR
from library.dates import Time, takes_dates
from library.imperial import protection
from library.imperial.nets import effects_of_net
from library.interfaces import BLOODMEAL_INPUTS, BLOODMEAL_OUTPUTS, COST, KILLING, MORTALITY, optional
from library.interventions.schedules import rounds_a_day, strength, time_since_round
from library.keywords import (
    NONNEGATIVE,
    POSITIVE,
    SHARE,
    UNBOUNDED,
    Keywords,
    Metadata,
    factory_in,
    parameters,
    values_of,
)
from library.signatures import Array, BoxHistory, ByName, DelayReadout, Numeric, Results
from machines import DelayMachine, Machine, Parameter

_ALWAYS = {
    "gametocyte_lag": Metadata("d_G", "day", NONNEGATIVE, "The time that infectivity lags infection by.")
}
_HABITS = {
    "human_share": Metadata("Q_0", "1", (POSITIVE[0], 1), "The share of blood meals taken from people."),
    "search_time": Metadata(r"\tau_1", "day", NONNEGATIVE, "The time spent on one attempt to feed."),
    "bites_in_bed": Metadata(r"\Phi_B", "1", SHARE, "The share of bites on people who are in bed."),
    "bites_indoors": Metadata(r"\Phi_I", "1", SHARE, "The share of bites on people indoors, in bed or not."),
}
_MEASURES = {
    "nets": {
        "net_repellency": Metadata("r_{N0}", "1", SHARE, "The chance that a new net turns a mosquito away."),
        "old_net_repellency": Metadata("r_{N1}", "1", SHARE, "The same once its insecticide has gone."),
        "net_killing": Metadata("d_{N0}", "1", SHARE, "The chance that a new net kills it."),
        "net_half_life": Metadata(
            "h_N", "day", POSITIVE, "The half-life of a net's insecticide.", may_be_infinite=True
        ),
        "net_retention": Metadata(
            "k_N", "day", POSITIVE, "The mean time for which a net is kept.", may_be_infinite=True
        ),
        "net_start": Metadata("t_N", "day", UNBOUNDED, "When nets are first given out."),
        "net_every": Metadata("e_N", "day", POSITIVE, "The time from one net campaign to the next."),
        "net_cost": Metadata(
            "c_N", "money/person", NONNEGATIVE, "A campaign's cost for each person reached."
        ),
    },
    "spraying": {
        "resting_indoors": Metadata(
            r"\chi", "1", SHARE, "The share of mosquitoes that rest indoors once fed."
        ),
        "spray_repellency": Metadata(
            "r_{S0}", "1", SHARE, "The chance that fresh spray turns a mosquito away."
        ),
        "spray_killing": Metadata("d_{S0}", "1", SHARE, "The chance that it kills one that rests on it."),
        "spray_half_life": Metadata(
            "h_S", "day", POSITIVE, "The half-life of the spray.", may_be_infinite=True
        ),
        "spray_start": Metadata("t_S", "day", UNBOUNDED, "When houses are first sprayed."),
        "spray_every": Metadata("e_S", "day", POSITIVE, "The time from one round of spraying to the next."),
        "spray_cost": Metadata("c_S", "money/person", NONNEGATIVE, "A round's cost for each person reached."),
    },
}
_PREFIXES = {"nets": "net", "spraying": "spray"}
# The net of Griffin et al. (2010), which is used when no `net_type` is given.
_NET_REPELLENCY = 0.56
_NET_KILLING = 0.41
_NET_HALF_LIFE = 2.64 * YEAR


@factory_in("bloodmeals")
@takes_dates("net_start", "spray_start")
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
    net_repellency: float = _NET_REPELLENCY,
    old_net_repellency: float = 0.24,
    net_killing: float = _NET_KILLING,
    net_half_life: float = _NET_HALF_LIFE,
    net_start: Time = 0,
    net_every: float = 3 * YEAR,
    net_cost: float | None = None,
    spray_repellency: float = 0.6,
    spray_killing: float = 1,
    spray_half_life: float = 0.5 * YEAR,
    spray_start: Time = 0,
    spray_every: float = YEAR,
    spray_cost: float | None = None,
    net_type: str | None = None,
    resistance: float | None = None,
    net_retention: float | None = None,
) -> Machine:
    """A bloodmeal in which a mosquito tries again until it feeds or dies (Griffin et al. 2010).

    `nets` and `spraying` are the shares of people covered. Each attempt may end in a bite, a retreat or
    death, which sets the biting rate and the output `killing`. `exposure` is that of `gametocyte_lag` days
    ago. The defaults are the authors' for An. gambiae.

    `net_type` is `"pyrethroid"`, `"pbo"` or `"pyrrole"`. With `resistance`, the share of mosquitoes that
    survive a pyrethroid bioassay (by default 0), it sets `net_killing`, `net_repellency` and `net_half_life`
    from the tables of the R package site. With `net_retention`, people discard their nets after so many days
    on average; by default they keep them.

    A host with classes of protection, such as `hosts.imperial(nets=0.6)`, gets each class's own bites, and
    must have the same coverage. Any other host gets the mean.
    """
    keywords = dict(locals())
    keywords |= _set_by_net_type(keywords, effects_of_net(net_type, resistance))
    covered = protection.coverages(nets, spraying)
    params = _parameters(keywords, tuple(covered))
    inputs = dict(BLOODMEAL_INPUTS)
    outputs = dict(BLOODMEAL_OUTPUTS)
    if covered:
        by_class = protection.class_ports(covered)
        inputs["mortality"] = MORTALITY
        inputs["protection"] = optional(by_class["protection"], protection.shares(values_of(covered)))
        inputs["extra_infectious"] = optional(by_class["extra_infectious"], 0.0)
        outputs |= {"killing": KILLING, "extra_eir": by_class["extra_eir"]}
    if params.keys() & {"net_cost", "spray_cost"}:
        outputs["cost"] = COST
    return DelayMachine(params=params, inputs=inputs, outputs=outputs, readout=_readout(tuple(covered)))


def _set_by_net_type(keywords: Keywords, effects: Mapping[str, float]) -> Mapping[str, float]:
    """The effects of a type of net, if the user has not given any of them as well."""
    defaults = {
        "net_repellency": _NET_REPELLENCY,
        "net_killing": _NET_KILLING,
        "net_half_life": _NET_HALF_LIFE,
    }
    for name in effects:
        # By identity, so that a user's own number is noticed even if it equals the default.
        if keywords[name] is not defaults[name]:
            raise ValueError(f"give net_type or {name}, not both: the type of net sets {name}.")
    return effects


def _parameters(keywords: Keywords, measures: tuple[str, ...]) -> dict[str, Parameter]:
    """The parameters of the measures that are used. All keywords are checked, used or not."""
    checked = parameters(_ALWAYS | _HABITS | _MEASURES["nets"] | _MEASURES["spraying"], keywords)
    p = values_of(checked)
    if p.bites_in_bed > p.bites_indoors:
        raise ValueError(
            f"bites_in_bed ({p.bites_in_bed:g}) are among bites_indoors ({p.bites_indoors:g}), so no more."
        )
    if (stopped := p.net_repellency + p.net_killing) > 1:
        raise ValueError(f"net_repellency and net_killing must add up to at most 1, not {stopped:g}.")
    used = {*_ALWAYS, *(name for measure in measures for name in _HABITS | _MEASURES[measure])}
    return {name: parameter for name, parameter in checked.items() if name in used}


class _OneMeasure:
    """The parameters of nets or of spraying, by the names that a schedule uses: `start` for `net_start`."""

    def __init__(self, p: ByName, measure: str) -> None:
        self._p = p
        self._prefix = _PREFIXES[measure]

    def __getattr__(self, name: str) -> Array:
        value: Array = getattr(self._p, f"{self._prefix}_{name}")
        return value

    __getitem__ = __getattr__


class _Attempt(NamedTuple):
    """How one attempt to feed on a person ends. Each chance has a value for each class of protection.

    Attributes:
        bites: y, the chance that the mosquito bites.
        survives: w, the chance that it bites and lives.
        retreats: z, the chance that it is turned away alive.
    """

    bites: Array
    survives: Array
    retreats: Array


class _Feeding(NamedTuple):
    """What a mosquito does in a day, over all its attempts.

    Attributes:
        biting: β, its bites on people if all were of one class, for each class.
        feeding: α, the same for the bites that it survives, and which can therefore infect it.
        mortality: μ, its death rate, with and without control together.
    """

    biting: Array
    feeding: Array
    mortality: Array


@cache
def _readout(measures: tuple[str, ...]) -> DelayReadout:
    """Boxes that share a function are traced once, hence the cache."""
    return (lambda u, x, h, p, t: _controlled(measures, x, h, p, t)) if measures else _uncontrolled


def _uncontrolled(u: ByName, x: ByName, h: BoxHistory, p: ByName, t: float) -> Results:
    then = h.inputs(t - p.gametocyte_lag)
    return {
        "eir": x.biting_rate * x.infectious_vectors / x.hosts,
        "exposure": then.biting_rate * then.infectious_hosts / then.hosts,
    }


def _controlled(measures: tuple[str, ...], x: ByName, h: BoxHistory, p: ByName, t: float) -> Results:
    now = _cycle(measures, x, p, t)
    eir_by_class = now.biting * x.infectious_vectors / x.hosts
    eir = x.protection @ eir_by_class
    then = h.inputs(t - p.gametocyte_lag)
    feeding_then = _cycle(measures, then, p, t - p.gametocyte_lag).feeding
    infectious_then = then.protection * then.infectious_hosts + then.extra_infectious
    outputs: Results = {
        "eir": eir,
        "extra_eir": eir_by_class - eir,
        "exposure": feeding_then @ infectious_then / then.hosts,
        "killing": now.mortality - x.mortality,
    }
    costs = []
    for name, has in protection.holders(measures).items():
        measure = _OneMeasure(p, name)
        if hasattr(measure, "cost"):
            costs.append(measure.cost * rounds_a_day(measure, t) * x.hosts * (x.protection @ has))
    return outputs | {"cost": sum(costs)} if costs else outputs


def _cycle(measures: tuple[str, ...], x: ByName, p: ByName, t: Numeric) -> _Feeding:
    attempt = _attempt(measures, p, t)
    # W and Z: the chances that an attempt on any host, human or not, ends in a meal or in another attempt.
    fed = 1 - p.human_share + p.human_share * (x.protection @ attempt.survives)
    repeats = p.human_share * (x.protection @ attempt.retreats)
    # f₀, the feeding rate without control, and f/f₀, written so that it holds when none bite.
    undisturbed = x.biting_rate / p.human_share
    slowing = 1 / (1 + undisturbed * p.search_time * repeats / (1 - repeats))
    survives_search = np.exp(-x.mortality * p.search_time)
    finds_a_meal = fed * survives_search / (1 - repeats * survives_search)
    deaths_at_rest = x.mortality * (1 - undisturbed * p.search_time)
    mortality = slowing * (deaths_at_rest - undisturbed * np.log(finds_a_meal))
    attempts = slowing * x.biting_rate / fed
    return _Feeding(attempts * attempt.bites, attempts * attempt.survives, mortality)


def _attempt(measures: tuple[str, ...], p: ByName, t: Numeric) -> _Attempt:
    holders = protection.holders(measures)
    net_repels, net_kills = _net(holders["nets"], p, t) if "nets" in measures else (0.0, 0.0)
    spray_repels, spray_kills = _spray(holders["spraying"], p, t) if "spraying" in measures else (0.0, 0.0)
    outdoors = 1 - p.bites_indoors
    indoors = (1 - spray_repels) * (p.bites_indoors - p.bites_in_bed * (net_repels + net_kills))
    retreats = p.bites_indoors * spray_repels + p.bites_in_bed * (1 - spray_repels) * net_repels
    return _Attempt(outdoors + indoors, outdoors + indoors * (1 - spray_kills), retreats)


def _net(has_net: Array, p: ByName, t: Numeric) -> tuple[Array, Array]:
    """rN and dN: for each class, the chances that a net turns a mosquito away, and that it kills it."""
    campaign = _OneMeasure(p, "nets")
    fresh = strength(campaign, t)
    given = np.where(t >= p.net_start, 1.0, 0.0)
    if hasattr(p, "net_retention"):
        has_net = has_net * np.exp(-time_since_round(campaign, t) / p.net_retention)
    repels = has_net * (p.net_repellency * fresh + p.old_net_repellency * (given - fresh))
    return repels, has_net * p.net_killing * fresh


def _spray(is_sprayed: Array, p: ByName, t: Numeric) -> tuple[Array, Array]:
    """For each class, the chances that spray turns a mosquito away, and that it kills one that has fed."""
    fresh = is_sprayed * strength(_OneMeasure(p, "spraying"), t)
    return p.spray_repellency * fresh, p.resting_indoors * p.spray_killing * fresh

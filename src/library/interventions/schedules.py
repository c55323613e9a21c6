"""When an intervention acts. A box has only the parameters of the schedule that it was given."""

from math import inf, log

import numpy as np

from library.keywords import POSITIVE, UNBOUNDED, Keywords, Metadata, parameters
from library.signatures import Array, ByName, Numeric
from machines import Parameter

_PARAMETERS = {
    "start": Metadata("t_0", "day", UNBOUNDED, "When it begins.", role="main"),
    "stop": Metadata(
        "t_1", "day", UNBOUNDED, "When it ends, even in the middle of a round.", may_be_infinite=True
    ),
    "every": Metadata("t_e", "day", POSITIVE, "The time from one round to the next.", may_be_infinite=True),
    "duration": Metadata("t_d", "day", POSITIVE, "The length of a round."),
    "half_life": Metadata(
        "t_{1/2}", "day", POSITIVE, "The time in which the effect halves.", may_be_infinite=True
    ),
}


def schedule(keywords: Keywords) -> dict[str, Parameter]:
    """The schedule's parameters. With none, the box does not read the clock, and a model has equilibria."""
    given = {name: each.value for name, each in parameters(_PARAMETERS, keywords).items()}
    if given.get("every") == inf:
        del given["every"]
    if all(value == inf for value in given.values()):
        return {}
    times = {"start": 0.0, "stop": inf} | given
    if "every" in times and "half_life" not in times:
        times.setdefault("duration", min(1.0, times["every"]))
    check_order(times["start"], times["stop"])
    if times.get("duration", 0) > times.get("every", inf):
        raise ValueError(
            f"duration must be at most every ({times['every']:g}), not {times['duration']:g}: "
            "rounds would overlap."
        )
    return parameters(_PARAMETERS, times)


def check_order(start: float, stop: float) -> None:
    if stop < start:
        raise ValueError(f"stop must not come before start ({start:g}), but is {stop:g}.")


def time_since_round(p: ByName, t: Numeric) -> Array:
    """The time since the latest round began. A measure without `every` has one round, at its start."""
    elapsed = t - p.start
    return elapsed % p.every if hasattr(p, "every") else elapsed


def strength(p: ByName, t: Numeric) -> Numeric:
    """s(t): 1 while the intervention acts and 0 otherwise, halved for each `half_life` since its round."""
    if not hasattr(p, "start"):
        return 1.0
    acts = (p.start <= t) & (t < getattr(p, "stop", inf))
    age = time_since_round(p, t)
    if hasattr(p, "duration"):
        acts = acts & (age < p.duration)
    left = np.exp(-log(2) * np.maximum(age, 0) / p.half_life) if hasattr(p, "half_life") else 1.0
    return np.where(acts, left, 0.0)


def rounds_a_day(p: ByName, t: float) -> Array:
    """A rate whose integral counts the rounds: each is spread over its `duration`, or else its first day.

    A measure without rounds counts once, at its start, which is day 0 if it has always been in force.
    """
    elapsed: Numeric = t - getattr(p, "start", 0.0)
    age = elapsed
    length: Numeric = getattr(p, "duration", 1.0)
    if hasattr(p, "every"):
        age = elapsed % p.every
        length = np.minimum(length, p.every)
    # `stop` cuts short a round that lasts. One that is over at once, such as nets, is paid in full.
    is_before_stop = (t if hasattr(p, "duration") else t - age) < getattr(p, "stop", inf)
    is_paying = (elapsed >= 0) & (age < length) & is_before_stop
    return np.where(is_paying, 1 / getattr(p, "duration", length), 0.0)

"""When an intervention acts. A box has only the parameters of the schedule that it was given."""

from collections.abc import Mapping
from math import inf, log
from typing import Any

import numpy as np

from library.keywords import ANY, POSITIVE, Meaning, parameters
from machines import Parameter

_MEANINGS = {
    "start": Meaning("t_0", "day", ANY, "When it begins."),
    "stop": Meaning("t_1", "day", ANY, "When it ends, even in the middle of a round.", endless=True),
    "every": Meaning("t_e", "day", POSITIVE, "The time from one round to the next.", endless=True),
    "duration": Meaning("t_d", "day", POSITIVE, "The length of a round."),
    "half_life": Meaning("t_{1/2}", "day", POSITIVE, "The time in which the effect halves.", endless=True),
}


def schedule(keywords: Mapping[str, Any]) -> dict[str, Parameter]:
    """The schedule's parameters. With none, the box does not read the clock, and a model has equilibria."""
    given = {name: each.value for name, each in parameters(_MEANINGS, keywords).items()}
    if given.get("every") == inf:
        del given["every"]
    if all(value == inf for value in given.values()):
        return {}
    times = {"start": 0.0, "stop": inf} | given
    if "every" in times and "half_life" not in times:
        times.setdefault("duration", min(1.0, times["every"]))
    if times["stop"] < times["start"]:
        raise ValueError(f"stop must not come before start ({times['start']:g}), but is {times['stop']:g}.")
    if times.get("duration", 0) > times.get("every", inf):
        raise ValueError(
            f"duration must be at most every ({times['every']:g}), not {times['duration']:g}: "
            "rounds would overlap."
        )
    return parameters(_MEANINGS, times)


def strength(p: Any, t: Any) -> Any:
    """1 while the intervention acts and 0 otherwise, times 2^(−age/half_life) since the latest round."""
    if not hasattr(p, "start"):
        return 1.0
    acts, age = (p.start <= t) & (t < p.stop), t - p.start
    if hasattr(p, "every"):
        age = age % p.every
    if hasattr(p, "duration"):
        acts = acts & (age < p.duration)
    left = np.exp(-log(2) * np.maximum(age, 0) / p.half_life) if hasattr(p, "half_life") else 1.0
    return np.where(acts, left, 0.0)


def rounds_a_day(p: Any, t: Any) -> Any:
    """A rate whose integral counts the rounds: each is spread over its `duration`, or else its first day.

    A measure without rounds counts once, at its start, which is day 0 if it has always been in force.
    """
    since, stop = t - getattr(p, "start", 0.0), getattr(p, "stop", inf)
    age, length = since, getattr(p, "duration", 1.0)
    if hasattr(p, "every"):
        age, length = since % p.every, np.minimum(length, p.every)
    # `stop` cuts short a round that lasts. One that is over at once, such as nets, is paid in full.
    paid = (t if hasattr(p, "duration") else t - age) < stop
    return np.where((since >= 0) & (age < length) & paid, 1 / getattr(p, "duration", length), 0.0)

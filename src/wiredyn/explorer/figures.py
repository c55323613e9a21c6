"""The figures above the plots, in words: R0, the cases, and how many of them are averted."""

import datetime
import math
from typing import NamedTuple

import numpy as np

from wiredyn.explorer.scenarios import Scenario

# Two results that differ by less than this share are the same, to within the solver's error.
_SAME = 1e-5
# Where the populations differ, cases are compared among this many people.
_COMMON_POPULATION = 1000


class Card(NamedTuple):
    """One figure, with its title above it and a note below."""

    title: str
    value: str
    note: str


def cards(now: Scenario, baseline: Scenario, cases: str) -> list[Card]:
    """The figures of a run, against the baseline's. `cases` names what is counted, or is "" for nothing."""
    reproduction = _reproduction_card(now, baseline)
    if not cases:
        return [reproduction]
    counted = now.quantities.find(cases).label
    scope = f"{_period(now)}{_among(now, cases)}"
    note = f"{_baseline_note(baseline.total(cases))} {counted}, summed {scope}."
    return [reproduction, Card("Cases", digits(now.total(cases)), note), _averted_card(now, baseline, cases)]


def shows_the_same(one: Scenario, other: Scenario, plotted: list[str], cases: str) -> bool:
    """Whether two runs have the same curves and figures."""
    if one.failure or other.failure:
        return False
    for name in plotted:
        lines, other_lines = one.curves(name).lines, other.curves(name).lines
        if lines.keys() != other_lines.keys():
            return False
        if any(np.abs(y - other_lines[label]).max() > _SAME * np.abs(y).max() for label, y in lines.items()):
            return False
    if cases and not _is_same(one.total(cases), other.total(cases)):
        return False
    return _is_same(one.reproduction.value, other.reproduction.value)


def digits(value: float) -> str:
    """A figure with about four significant digits, or a dash for NaN."""
    if math.isnan(value):
        return "–"
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def _is_same(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=_SAME) or (math.isnan(one) and math.isnan(other))


def _baseline_note(value: float) -> str:
    return "The baseline has none." if math.isnan(value) else f"Baseline {digits(value)}."


def _reproduction_card(now: Scenario, baseline: Scenario) -> Card:
    value, sentence = now.reproduction
    if math.isnan(value):
        return Card("R₀", digits(value), sentence)
    return Card("R₀", digits(value), f"{_baseline_note(baseline.reproduction.value)} {sentence}")


def _averted_card(now: Scenario, baseline: Scenario, cases: str) -> Card:
    if now.failure or baseline.failure:
        return Card("Averted", "–", "A run has failed, so there is nothing to compare.")
    if not baseline.has(cases):
        return Card("Averted", "–", f"The baseline has no {cases}. Count something else, or pin this run.")
    after, before = now.total(cases), baseline.total(cases)
    people, people_before = now.population(cases), baseline.population(cases)
    among = _among(now, cases)
    if people > 0 and people_before > 0 and not _is_same(people, people_before):
        after *= _COMMON_POPULATION / people
        before *= _COMMON_POPULATION / people_before
        among = f" for each {_COMMON_POPULATION:,} people, since the populations differ"
    scope = f"{_period(now)}{among}"
    if _is_same(after, before):
        return Card("Averted", "0", f"As many cases as the baseline {scope}.")
    share = f"{_percentage(abs(after / before - 1))} " if before else ""
    if after > before:
        return Card("More cases", digits(after - before), f"{share}more than the baseline {scope}.")
    return Card("Averted", digits(before - after), f"{share}fewer than the baseline {scope}.")


def _percentage(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "Under 0.1%"


def _period(scenario: Scenario) -> str:
    start, end = scenario.tspan
    if day_zero := scenario.machine.day_zero:
        # The run ends as its last day does.
        first, last = (day_zero + datetime.timedelta(day) for day in (math.floor(start), math.ceil(end) - 1))
        return f"from {first} to {last}"
    return f"from day {start:g} to day {end:g}"


def _among(scenario: Scenario, cases: str) -> str:
    people = scenario.population(cases)
    if math.isnan(people):
        return ""
    return " for one person" if _is_same(people, 1) else f" among {digits(people)} people"

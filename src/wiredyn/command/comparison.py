"""`wiredyn compare`: a table of what each scenario averts, and at what cost."""

import math
from collections.abc import Iterable
from contextlib import ExitStack
from datetime import timedelta
from pathlib import Path

import pandas

import machines
from machines import Machine
from wiredyn.command.loading import load_scenarios
from wiredyn.output_files import check_distinct, output_file, write_csv

# Without --observe, the first of these that the baseline has is counted.
_CASES = ("cases", "host.cases", "incidence", "host.incidence")


def compare(
    scenarios: str,
    observe: list[str] | None,
    since: float | str,
    until: float | str | None,
    days: float,
    burn_in: float,
    each: bool,
    cost: str | None,
    discount: float,
    csv: Path | None,
    plot: Path | None,
) -> None:
    check_distinct(csv, plot)
    with ExitStack() as drafts:
        table_file = csv and drafts.enter_context(output_file(csv))
        picture_file = plot and drafts.enter_context(output_file(plot, is_picture=True))
        by_name = load_scenarios(scenarios)
        observe = observe or [_cases_of(next(iter(by_name.values())))]
        cost = cost or _cost_of(by_name.values())
        if plot and not cost:
            raise ValueError(
                "--plot draws cost against effect, but no scenario has a cost. Name one with --cost."
            )
        span = since, _later(since, days) if until is None else until
        table = machines.compare(
            by_name,
            span,
            observe if len(observe) > 1 else observe[0],
            burn_in=burn_in,
            each=each,
            cost=cost,
            discount=discount,
        )
        if table_file:
            write_csv(table, table_file)
        if picture_file:
            _plot(table, picture_file)
    print(f"{table.columns.name}, from {_shown(span[0])} to {_shown(span[1])}")
    print(table.rename_axis(columns=None).to_string(float_format=_digits, na_rep=""))


def _cases_of(baseline: Machine) -> str:
    for name in _CASES:
        if name in baseline.model.spec.signals:
            return name
    raise ValueError(
        "the baseline has no output called cases or incidence. Say what to count with --observe."
    )


def _cost_of(scenarios: Iterable[Machine]) -> str | None:
    return "cost" if any("cost" in machine.outputs for machine in scenarios) else None


def _later(time: float | str, days: float) -> float | str:
    if isinstance(time, float):
        return time + days
    try:
        return str(pandas.Timestamp(time) + timedelta(days)).removesuffix(" 00:00:00")
    except ValueError:
        raise ValueError(
            f"--since must be a number of days or a date such as 2027-01-31, not {time!r}."
        ) from None


def _shown(time: float | str) -> str:
    return time if isinstance(time, str) else f"day {time:g}"


def _digits(number: float) -> str:
    return f"{number:,.0f}" if 1000 <= abs(number) < math.inf else f"{number:.4g}"


def _plot(table: pandas.DataFrame, path: Path) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")  # A file needs no screen.
    machines.plot_cost_effectiveness(table)
    plt.savefig(path, dpi=150)
    plt.close()

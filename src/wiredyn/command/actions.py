"""What each subcommand does."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

import machines
from library import models
from machines import Machine
from wiredyn.command import chap
from wiredyn.command.comparison import compare
from wiredyn.command.district import fit
from wiredyn.command.exploring import explore
from wiredyn.command.loading import find, load
from wiredyn.output_files import check_distinct, output_file, write_csv
from wiring import Diagram

_MOST_ROWS = 60
_MOST_NUMBERS = 9
_YEAR = 365


def _list() -> None:
    _print_table((name, getattr(models, name).__doc__.partition("\n")[0]) for name in models.__all__)


def _show(model: str, settings: list[tuple[str, float]]) -> None:
    machine = load(model, settings)
    start = machine.initial_state()
    print("Parameters")
    _print_table((_parameter(name, machine.params[name]) for name in machine.params), len(machine.params))
    print("\nInitial values")
    _print_states(machine, start)
    print("\nEquations")
    _print_table([line] for line in _equations(machine))
    if len(machine.state_names) > _MOST_ROWS and (flows := _flows(machine)):
        print("\nFlows")
        _print_table(flows, len(flows))
    if findings := machines.check_units(machine):
        print("\nUnits")
        _print_table(([finding] for finding in findings), len(findings))
    print("\nR0")
    _print_table(_reproduction(machine))


def _draw(model: str, file: Path, view: str | None) -> None:
    found = find(model)
    if isinstance(found, Diagram) and view == "flows":
        raise ValueError(f"{model} is a diagram, and has flows only once it is filled with oapply.")
    with output_file(file, is_picture=True) as draft:
        if isinstance(found, Diagram):
            found.draw(draft)
        else:
            found.draw(draft, view)


def _run(
    model: str,
    days: float,
    settings: list[tuple[str, float]],
    csv: Path | None,
    plot: Path | None,
    runs: int | None,
    seed: int | None,
    leap: bool,
) -> None:
    check_distinct(csv, plot)
    if runs is None and (seed is not None or leap):
        raise ValueError("--seed and --leap are for random runs. Say how many with --runs.")
    machine = load(model, settings)
    with ExitStack() as drafts:
        table = csv and drafts.enter_context(output_file(csv))
        picture = plot and drafts.enter_context(output_file(plot, is_picture=True))
        times = np.append(np.arange(days), days) if table or picture else np.array([days])
        result: machines.Solution | machines.Ensemble
        if runs is None:
            result = _solved(machine, times)
        else:
            method = "leap" if leap else "exact"
            result = machines.simulate(machine, (0, days), runs=runs, seed=seed, method=method, t_eval=times)
        if table:
            write_csv(result.to_pandas(), table)
        if picture:
            _plot(result, picture)
    if isinstance(result, machines.Solution):
        print(f"Day {result.t[-1]:g}")
        _print_states(machine, result.y[:, -1])
    else:
        _print_spread(result)


def _solved(machine: Machine, times: NDArray[np.float64]) -> "machines.Solution":
    solution = machines.solve(machine, (0, times[-1]), t_eval=times)
    if times[-1] in solution.t:
        return solution
    # A terminal event has ended it.
    end = max(fired[-1] for fired in solution.event_times if len(fired))
    return machines.solve(machine, (0, times[-1]), t_eval=np.append(times[times < end], end))


def _print_spread(ensemble: "machines.Ensemble") -> None:
    ends = ensemble.to_pandas().xs(ensemble.t[-1], level=1).dropna()
    print(f"Day {ensemble.t[-1]:g}, in {len(ends):,} run{'s' * (len(ends) > 1)}")
    rows = (
        (name, *(f"{value:.7g}" for value in np.percentile(each, [50, 5, 95])), f"{(each == 0).mean():.1%}")
        for name, each in ends.items()
    )
    _print_table(chain([("", "median", "5%", "95%", "runs at 0")], rows), 1 + ends.shape[1])


def _plot(solution: "machines.Solution | machines.Ensemble", path: Path) -> None:
    import matplotlib.pyplot as plt

    plt.switch_backend("agg")  # A file needs no screen.
    figure: Any = solution.plot().figure
    figure.axes[-1].set_xlabel("time (days)")
    figure.savefig(path, dpi=150)
    plt.close(figure)


def _parameter(name: str, value: Any) -> tuple[str, ...]:
    if np.ndim(value):
        if np.size(value) > _MOST_NUMBERS:
            return name, f"array of {np.size(value)}", "", ""
        numbers = np.array2string(value, separator=", ", formatter={"all": "{:.7g}".format})
        return name, " ".join(numbers.split()), "", ""
    return name, f"{value:.7g}", value.unit or "", value.doc or ""


def _equations(machine: Machine) -> list[str]:
    if len(machine.state_names) > _MOST_ROWS:
        return [f"not shown: there are {len(machine.state_names):,}."]
    try:
        return repr(machines.equations(machine)).splitlines()
    except ValueError as reason:
        return [f"not shown: {reason}"]


def _flows(machine: Machine) -> list[tuple[str, str]]:
    """Who goes where, with one row for a flow between arrays."""

    def whole(labels: Iterable[str]) -> str:
        return " + ".join(label.partition("[")[0] for label in labels) or "outside"

    ends = {
        whole([name]): f"{whole(flow.source)} to {whole(flow.target)}" for name, flow in machine.flows.items()
    }
    return list(ends.items())


def _reproduction(machine: Machine) -> list[tuple[str, str]]:
    """A model need not have an R0, so a refusal is an answer too. A seasonal one is tried over a year."""
    reasons = []
    for period, span in ((None, ""), (_YEAR, f", over a year of {_YEAR} days in the long run")):
        try:
            rows = [(f"{machines.r0(machine, period=period):.6g}", f"the next-generation radius{span}")]
        except ValueError as reason:
            reasons.append(str(reason))
            continue
        with suppress(ValueError):  # It may have no box called host.
            through_host = machines.r0(machine, through="host", period=period)
            rows.append((f"{through_host:.6g}", f"from host to host{span}"))
        return rows
    return [("none:", reasons[0])]


def _print_states(machine: Machine, values: NDArray[np.float64]) -> None:
    """Where they are too many to list, an array state has one row."""
    is_short, states = len(values) <= _MOST_ROWS, defaultdict(list)
    for label, value in zip(machine.state_names, values, strict=True):
        states[label if is_short else label.partition("[")[0]].append(value)
    _print_table(((name, _described(each)) for name, each in states.items()), len(states))


def _described(values: Sequence[float]) -> str:
    if len(values) == 1:
        return f"{values[0]:.7g}"
    return (
        f"{len(values):,} numbers from {min(values):.3g} to {max(values):.3g}, with the sum {sum(values):.7g}"
    )


def _print_table(rows: Iterable[Sequence[str]], count: int = 0) -> None:
    shown = list(islice(rows, _MOST_ROWS))
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    for row in shown:
        print(" ", "  ".join(map(str.ljust, row, widths)).rstrip())
    if count > len(shown):
        print(f"  and {count - len(shown):,} more")


ACTIONS: dict[str, Callable[..., None]] = {
    "list": _list,
    "show": _show,
    "draw": _draw,
    "run": _run,
    "fit": fit,
    "compare": compare,
    "explore": explore,
    "chap": chap.write_model,
    "chap-train": chap.train,
    "chap-predict": chap.predict,
}

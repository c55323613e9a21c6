"""`python -m benchmarks.sbml_suite PATH` runs a copy of the SBML Test Suite through `from_sbml`.

PATH is an archive, or a folder somewhere above the cases. Each is right, refused or wrong, and the exit
status is 1 if any is wrong.
"""

import argparse
import shutil
import sys
import warnings
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

import wiredyn

# How many of its times a stochastic variable may miss.
STRAYS = 2


def settings_of(case: Path) -> dict[str, str]:
    lines = next(case.glob("*-settings.txt")).read_text().splitlines()
    return {key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)}


def names_in(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def reading(result, machine, name: str, settings: dict[str, str]):
    """From the run if anything sets it, and otherwise from the parameters."""
    if name in names_in(settings["concentration"]):
        return result[f"[{name}]"]
    return machine.params[name] if name in list(machine.params) else result[name]


def semantic_fault(machine, times, wanted: pd.DataFrame, settings: dict[str, str], runs: int) -> str:
    absolute, relative = float(settings["absolute"]), float(settings["relative"])
    solution = wiredyn.solve(
        machine, (0, times[-1]), t_eval=times, rtol=1e-10, atol=1e-6 * min(absolute, 1e-6)
    )
    for name in names_in(settings["variables"]):
        ours = np.broadcast_to(reading(solution, machine, name, settings), times.shape)
        theirs = wanted[name].to_numpy(float)
        for k in np.flatnonzero(~np.isclose(ours, theirs, relative, absolute, equal_nan=True)):
            return f"{name} is {ours[k]:.8g} at t = {times[k]:g}, not {theirs[k]:.8g}"
    return ""


def stochastic_fault(machine, times, wanted: pd.DataFrame, settings: dict[str, str], runs: int) -> str:
    """The suite's own statistics. A right simulator strays at a few times, so a miss is tried once more."""
    for seed in (0, 1):
        ensemble, misses = wiredyn.simulate(machine, (0, times[-1]), runs=runs, seed=seed, t_eval=times), {}
        for name in names_in(settings["variables"]):
            values = np.broadcast_to(reading(ensemble, machine, name, settings), (runs, len(times)))
            mean, sd = (wanted[f"{name}-{column}"].to_numpy() for column in ("mean", "sd"))
            gap, square = values.mean(axis=0) - mean, ((values - mean) ** 2).mean(axis=0)
            with np.errstate(all="ignore"):
                z, y = np.sqrt(runs) * gap / sd, np.sqrt(runs / 2) * (square / sd**2 - 1)
            is_off = (abs(z) > bound(settings["meanRange"])) | (abs(y) > bound(settings["sdRange"]))
            misses[name] = np.where(sd > 0, is_off, square > 1e-9).sum()
        worst = max(misses, key=misses.get)
        if misses[worst] <= STRAYS:
            return ""
    return f"the mean or variance of {worst} is out of range at {misses[worst]} of {len(times)} times"


def bound(interval: str) -> float:
    return float(interval.strip("()").split(",")[1])


def verdict(file: Path, runs: int) -> tuple[str, str]:
    settings = settings_of(file.parent)
    # The first column is the time, and a variable may have its name.
    table = pd.read_csv(
        next(file.parent.glob("*-results.csv")), header=None, dtype=str, na_filter=False
    ).iloc[:, 1:]
    wanted = table[1:].astype(float).set_axis(table.iloc[0].str.strip(), axis=1)
    start, duration, steps = (settings.get(key) for key in ("start", "duration", "steps"))
    try:
        machine = wiredyn.from_sbml(file)
        if not duration:
            return "refused", "it is not a time course"
        # Rounded, so that a time which the results show as 0.3 is not a hair before an event at 0.3.
        times = np.linspace(float(start), float(start) + float(duration), int(steps) + 1)
        times = np.array([float(f"{time:.13g}") for time in times])
        judge = stochastic_fault if "meanRange" in settings else semantic_fault
        fault = judge(machine, times, wanted, settings, runs)
    except (ValueError, wiredyn.SolveError) as error:
        return "refused", str(error).replace(str(file), file.name)
    return ("wrong", fault) if fault else ("right", "")


def run(folder: Path, options: argparse.Namespace) -> int:
    counts = {"semantic": Counter(), "stochastic": Counter()}
    for case in sorted({file.parent for file in folder.rglob("*-settings.txt")}):
        kind = "stochastic" if "meanRange" in settings_of(case) else "semantic"
        if options.only not in (None, kind) or (options.cases and case.name not in options.cases):
            continue
        files = sorted(case.glob("*-sbml-l?v?.xml"))
        for file in files if options.every_level else files[-1:]:
            word, reason = verdict(file, options.runs)
            counts[kind][word] += 1
            if reason:
                print(f"{kind} {file.name}: {word}: {reason}", flush=True)
    for kind, count in counts.items():
        print(f"{kind}: {count['right']} right, {count['refused']} refused, {count['wrong']} wrong")
    if not any(counts.values()):
        sys.exit(f"There are no cases under {options.path}.")
    return int(any(count["wrong"] for count in counts.values()))


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    parser.add_argument("cases", nargs="*", help="such as 00026 (default: all)")
    parser.add_argument("--only", choices=["semantic", "stochastic"])
    parser.add_argument("--every-level", action="store_true", help="not only each case's newest file")
    parser.add_argument("--runs", type=int, default=10_000, help="of each stochastic case")
    options = parser.parse_args(arguments)
    with warnings.catch_warnings(), TemporaryDirectory() as folder:
        # Some cases are meant to give NaN.
        warnings.filterwarnings("ignore", "the output .* is NaN")
        if options.path.is_file():
            shutil.unpack_archive(options.path, folder, filter="data")
        return run(Path(folder) if options.path.is_file() else options.path, options)


if __name__ == "__main__":
    sys.exit(main())

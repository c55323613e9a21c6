"""The command's arguments. Nothing here imports the engine, so `--help` answers at once."""

import argparse
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

# The output has a row for each day, so a slip in the exponent would fill the memory.
_MOST_DAYS = 1_000_000


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    """The subcommand, as `command`, and its options. A mistake raises `ValueError`."""
    options = _parser().parse_args(arguments)
    if options.command == "fit" and options.population is None and not options.each_place:
        raise ValueError("the following arguments are required: --population. See wiredyn fit --help.")
    return options


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}. See {self.prog} --help.")


def _parser() -> _Parser:
    parser = _Parser(prog="wiredyn", description="List, show, draw, run, fit and compare disease models.")
    names = "{list,show,draw,run,explore,fit,compare,chap}"
    commands = parser.add_subparsers(dest="command", metavar=names, required=True)

    def command(name: str, text: str) -> _Parser:
        return commands.add_parser(name, help=text, description=text)

    command("list", "List the documented models.")
    show = command("show", "Print a model's parameters, equations and R0.")
    draw = command("draw", "Draw a model's wiring diagram, or its chart of compartments.")
    run = command("run", "Solve a model, or simulate it stochastically, and print its end state.")
    explore = command("explore", "Try a model in a browser: move its sliders, and swap its boxes.")
    for each in (show, draw, run, explore):
        each.add_argument(
            "model",
            metavar="MODEL",
            nargs="?" if each is explore else None,
            help="a name from `wiredyn list`, a saved model, an SBML file, or file.py:name",
        )
    draw.add_argument("file", metavar="FILE", type=Path, help="an SVG, PNG or PDF file")
    draw.add_argument(
        "--view", choices=["wiring", "flows"], help="default: wiring, or flows for a single box"
    )
    for each in (run, explore):
        each.add_argument(
            "--days", metavar="N", type=_days, default=365.0, help="how long to run (default: 365)"
        )
    for each in (show, run, explore):
        each.add_argument(
            "--set",
            dest="settings",
            metavar="NAME=VALUE",
            type=_setting,
            action="append",
            default=[],
            help="change an outer input, a parameter or a state's initial value; may be repeated",
        )
    run.add_argument("--csv", metavar="FILE", type=Path, help="write the states, a row for each day")
    run.add_argument("--plot", metavar="FILE", type=Path, help="plot the states as SVG, PNG or PDF")
    run.add_argument("--runs", metavar="N", type=int, help="make this many stochastic runs instead")
    run.add_argument("--seed", metavar="S", type=int, help="gives the same stochastic runs again")
    run.add_argument("--leap", action="store_true", help="use tau-leaping, for large populations")
    _add_explorer_options(explore)
    _add_fit_options(command("fit", "Fit a model of a district to its cases and weather, and forecast."))
    _add_compare_options(command("compare", "Print what each of several scenarios averts, and its cost."))
    chap = command("chap", "Write the district model as an external model for DHIS2's CHAP.")
    chap.add_argument("folder", metavar="FOLDER", type=Path, help="where to write its MLproject file")
    # CHAP calls these two. Having no help, they are not listed.
    for name, files in (("train", ["data", "model"]), ("predict", ["historic", "future", "output"])):
        entry_point = commands.add_parser(f"chap-{name}")
        for file in files:
            entry_point.add_argument(file, type=Path)
    return parser


def _add_compare_options(compare: _Parser) -> None:
    add = compare.add_argument
    add("scenarios", metavar="FILE.py:NAME", help="a dict of machines by name; the first is the baseline")
    add("--observe", metavar="NAME", action="append", help="what to count; may be repeated (default: cases)")
    add("--since", metavar="TIME", type=_time, default=0.0, help="a day or a date to count from (default: 0)")
    end = compare.add_mutually_exclusive_group().add_argument
    end("--until", metavar="TIME", type=_time, help="a day or a date at which to stop")
    end("--days", metavar="N", type=_days, default=365.0, help="or for how long to count (default: 365)")
    add("--burn-in", metavar="DAYS", type=float, default=0.0, help="days to run first, and not count")
    add("--each", action="store_true", help="a row for each age group, or other element of an array")
    add("--cost", metavar="NAME", help="the output that has the spending (default: cost, if there is one)")
    add("--discount", metavar="RATE", type=float, default=0.0, help="a yearly rate, such as 0.03")
    add("--csv", metavar="FILE", type=Path, help="write the table")
    add("--plot", metavar="FILE", type=Path, help="plot cost against effect as SVG, PNG or PDF")


def _add_explorer_options(explore: _Parser) -> None:
    add = explore.add_argument
    add(
        "--slider",
        dest="sliders",
        metavar="NAME[=LOW:HIGH]",
        type=_slider,
        action="append",
        help="may be repeated (default: every parameter)",
    )
    add("--observe", metavar="NAME", action="append", help="a state, output or flow to plot; may be repeated")
    add("--cases", metavar="NAME", help="the flow or output whose total counts as cases")
    add("--port", metavar="N", type=int, default=0, help="where to listen (default: any free port)")
    add("--no-browser", action="store_true", help="only print the address")


def _add_fit_options(fit: _Parser) -> None:
    add = fit.add_argument
    add("cases", metavar="CASES", type=Path, help="a CSV or xlsx file of counts by day, week or month")
    add("--weather", metavar="FILE", type=Path, help="temperature and rain; without it, only a season")
    add("--population", metavar="N", type=_people, help="the number of people at risk")
    add("--each-place", action="store_true", help="fit every place of a file with a row a place and period")
    add("--column", metavar="NAME", help="the column of counts, or a place, if the file has several")
    for name in ("temperature", "rainfall"):
        add(f"--{name}", metavar="NAME", help=f"the column of {name}, likewise, or none")
    add("--since", metavar="DATE", help="the first year, month or day to fit, as in 2015-01")
    add("--until", metavar="DATE", help="the last; later counts only test the forecast")
    add("--ahead", metavar="PERIODS", type=int, help="how many periods to forecast (default: a year)")
    add("--reporting", metavar="SHARE", type=float, default=1.0, help="of infections, counted (default: 1)")
    add("--model", metavar="file.py:name", help="a function of weather and population, or a machine")
    add("--csv", metavar="FILE", type=Path, help="write period, observed, predicted, low and high")
    add("--plot", metavar="FILE", type=Path, help="plot them as SVG, PNG or PDF")
    add("--save", metavar="FILE", type=Path, help="save the fitted model, to try nets or spraying on it")
    add(
        "--backtest",
        metavar="ORIGINS",
        type=_origins,
        help="score forecasts from past origins: how many, or dates as in 2021-12,2022-12",
    )
    add("--hubverse", metavar="FILE", type=Path, help="write the forecast's quantiles for a forecast hub")
    add("--combine", choices=["sum", "count"], help="add or count several rows of cases in one period")
    add("--day-first", action=argparse.BooleanOptionalAction, help="whether 01/02/2024 is 1 February")
    add("--max-gap", metavar="DAYS", type=float, default=60, help="the longest gap in weather to fill")


def _people(text: str) -> float:
    """Thousands may be parted by commas or spaces, as a census prints them."""
    is_grouped = re.fullmatch(r"\d{1,3}([, ]\d{2,3})*[, ]\d{3}", text)
    number = _number(re.sub("[, ]", "", text) if is_grouped else text)
    if not 1 <= number < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number of people, such as 50000 or 5e6, not {text!r}")
    return number


def _origins(text: str) -> int | list[str]:
    """A number of origins, or their dates. Four digits are a year."""
    return int(text) if re.fullmatch(r"-?\d{1,3}", text) else [date.strip() for date in text.split(",")]


def _slider(text: str) -> tuple[str, tuple[float, float] | None]:
    name, has_range, span = text.partition("=")
    low, _, high = span.partition(":")
    if has_range and not _number(low) < _number(high):
        raise argparse.ArgumentTypeError(
            f"must be a name, or one with a range as in mortality=0:0.5, not {text!r}"
        )
    return name.strip(), (_number(low), _number(high)) if has_range else None


def _days(text: str) -> float:
    if not 0 < _number(text) <= _MOST_DAYS:
        raise argparse.ArgumentTypeError(f"must be a number above 0 and at most {_MOST_DAYS}, not {text!r}")
    return _number(text)


def _time(text: str) -> float | str:
    """A number of days, or else text that is taken for a date."""
    return text if math.isnan(_number(text)) else _number(text)


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name or math.isnan(_number(value)):
        raise argparse.ArgumentTypeError(f"must be a name and a number, as in mortality=0.2, not {text!r}")
    return name.strip(), _number(value)


def _number(text: str) -> float:
    """A number, or one over another, since a rate is so often one over a duration."""
    above, slash, below = text.partition("/")
    try:
        return float(above) / float(below) if slash else float(text)
    except (ValueError, ZeroDivisionError):
        return math.nan

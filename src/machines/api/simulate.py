"""`simulate`: a machine's flows, one individual at a time."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from machines.api.ensemble import Ensemble, watch_for
from machines.api.machine import Machine, check_machine
from machines.api.problem import build_problem
from machines.batch.chunks import SharedJob
from machines.expression.tables import Array
from machines.integrate.interrupts import check_interrupt
from machines.integrate.output import DEFAULT_TIMES, Columns, checked_times
from machines.integrate.problem import Problem, SolverOptions, checked_span
from machines.integrate.trajectory import totals_at
from machines.model.event import Event, as_events
from machines.stochastic.plan import Plan
from machines.stochastic.process import between_jumps
from machines.stochastic.runs import Runs
from machines.stochastic.samplers.state import COUPLED
from machines.stochastic.worker import Watch, Worker
from machines.transform.passes import JumpPass

# Jumps in one run: so many prompt an estimate of all of them, and so many would take some minutes.
_MANY, _MOST, _MOST_WITH_SOLVER = 1e6, 1e10, 1e9
_MOST_LEAPS = 1e9


def simulate(
    machine: Machine,
    tspan: Sequence[float],
    u0: Mapping[str, Any] | Sequence[float] | Array | None = None,
    params: Mapping[str, Any] | None = None,
    *,
    runs: int = 1,
    seed: Any = None,
    method: str = "exact",
    dt: float | None = None,
    t_eval: Sequence[float] | Array | None = None,
    inputs: Mapping[str, Any] | None = None,
    events: Iterable[Event] | Event = (),
    keep: Iterable[str] | None = None,
    executor: Any = None,
) -> Ensemble:
    """Run a machine by chance: its flows move whole individuals, and `dynamics` holds in between.

    A run that fails leaves NaN, and one warning says which and why. If all fail, that is a `ValueError`.

    Args:
        machine: What to run. It must have flows.
        tspan: The start and the end.
        u0: Initial values, as for `solve`. They are rounded to whole individuals, and totals are kept.
        params: Parameter values by name, for these runs.
        runs: How many runs.
        seed: A whole number or a NumPy generator. It gives the same runs on any number of threads or workers.
        method: `"exact"`, or `"leap"` for large populations.
        dt: The longest leap. By default, leaps are chosen so that no rate changes much in one.
        t_eval: The times to output. By default there are 101, evenly spaced.
        inputs: For each outer input a number, a function of `t` or a `Series`.
        events: Events besides the boxes' own. Their functions take `(u, x, p, t)`.
        keep: The only states, outputs and flows to store.
        executor: A `concurrent.futures.Executor` or a Dask `Client`. By default, a thread for each core.
    """
    check_machine(machine, "what simulate runs")
    span = checked_span(tspan)
    _check_options(runs, method, dt, span)
    given = {"u0": u0, "params": params, "inputs": inputs, "events": as_events(events)}
    job = _Job(machine, span, given, method == "leap", dt, _key(seed))
    system = job.plan.system
    _warn_of_rounding(job.plan, job.unrounded)
    columns = None if keep is None else Columns.named(system, keep)
    watch = watch_for(system, columns)
    times = checked_times(np.linspace(*span, DEFAULT_TIMES) if t_eval is None else t_eval, span, watch.width)
    ensemble = Ensemble(job.watching, times, int(runs), columns, executor)
    if len(ensemble.errors) == runs:
        raise ValueError(ensemble.errors[0])
    if ensemble.errors:
        lines = [f"  run {run}: {ensemble.errors[run]}" for run in sorted(ensemble.errors)[:3]]
        heading = (
            f"{len(ensemble.errors):,} of {runs:,} runs failed, and left NaN. Ensemble.errors lists them:"
        )
        warnings.warn("\n".join([heading, *lines]), stacklevel=2)
    return ensemble


def _warn_of_rounding(plan: Plan, unrounded: Array) -> None:
    infected = list(plan.system.spec.infected)
    if unrounded[infected].any() and not plan.start[infected].any():
        fault = "the infected at the start are less than one individual, and are rounded to none"
    elif len(shares := plan.rounded.shares_in(unrounded)):
        fault = f"{plan.system.label(shares[0])} is part of a population of only one individual"
    else:
        return
    advice = "Start with more; or, if the states are shares, give their flows size=1 / population."
    warnings.warn(f"{fault}. {advice}", stacklevel=3)


def _check_options(runs: Any, method: Any, dt: Any, span: tuple[float, float]) -> None:
    if isinstance(runs, bool) or not isinstance(runs, Integral) or runs < 1:
        raise ValueError(f"runs must be a whole number of at least 1, not {runs!r}.")
    if method not in ("exact", "leap"):
        raise ValueError(
            f'there is no method {method!r} for random runs. The methods are "exact" and "leap".'
        )
    SolverOptions.checked("auto", 0, 0, dt, 0)
    if dt and method == "exact":
        raise ValueError('an exact run takes no steps, so dt goes with method="leap".')
    if dt and (span[1] - span[0]) / dt > _MOST_LEAPS:
        raise ValueError(f"dt={dt:g} makes {(span[1] - span[0]) / dt:.0e} leaps, which would not finish.")


def _key(seed: Any) -> int:
    try:
        return int(np.random.default_rng(seed).integers(2**62))
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a whole number of at least 0, or a generator, not {seed!r}."
        ) from None


class _Job(SharedJob[range, tuple[Array, Array, dict[int, str]]]):
    """`job(runs)` gives their data, when they ended, and their errors."""

    fewest_runs, starts_alone = 1, False

    def __init__(
        self,
        machine: Machine,
        span: tuple[float, float],
        given: Mapping[str, Any],
        is_leaping: bool,
        dt: float | None,
        key: int,
        times: Array | None = None,
        watch: Watch = Watch(),  # noqa: B008
    ) -> None:
        super().__init__(machine, span, given, is_leaping, dt, key, times, watch)
        self._dt, self._key, self._times, self._watch = dt, key, times, watch
        problem = self._problem(between_jumps)
        self.plan, self.unrounded = Plan(problem, is_leaping), problem.start
        self._expected: list[float] = []

    def _problem(self, jump_pass: JumpPass | None) -> Problem:
        machine, span, given = self._arguments[:3]
        return build_problem(
            machine, span, SolverOptions("auto", 1e-6, 1e-9, None), jump_pass=jump_pass, **given
        )

    def watching(self, times: Array, watch: Watch) -> Any:
        """The same runs, recording this."""
        job = copy.copy(self)
        SharedJob.__init__(job, *self._arguments[:-2], times, watch)
        job._times, job._watch, job.size = times, watch, 1 + len(times) * watch.width
        return job

    def __copy__(self) -> _Job:
        job = object.__new__(_Job)
        vars(job).update(vars(self))
        return job

    def __call__(self, table: range) -> tuple[Array, Array, dict[int, str]]:
        runs = Runs(Worker(self.plan, self._watch, self._times, self._key, table, self._dt), self._check)
        runs.go()
        return runs.worker.data, runs.ends, runs.errors

    def _check(self, jumps: float) -> None:
        """Give up if nobody waits any more, or if the run that has come so far could not finish."""
        check_interrupt()
        if jumps < _MANY or self.plan.is_leaping:
            return
        if not self._expected:
            self._expected.append(self._expected_jumps())
        count = max(jumps, self._expected[0])
        # Where the equations read the counts, each jump costs a step of the solver.
        steps = 1 + (self.plan.kinds & COUPLED).any() * self.plan.system.program.cost / 100
        if count > (_MOST_WITH_SOLVER / steps if self.plan.code.needs_solver else _MOST):
            many = f"about {count:.0e}" if count < math.inf else "endlessly many"
            raise ValueError(
                f"one run would take {many} events, which is too many to finish. "
                'Use method="leap", which takes many at a time.'
            )

    def _expected_jumps(self) -> float:
        """As many as the machine's equations move; infinitely many if those blow up."""
        try:
            problem = self._problem(None)
        except ValueError:  # A random run can follow some waits that the equations cannot.
            return 0.0
        plan, system = self.plan, problem.system
        first, sizes = system.own + len(system.signals) - len(plan.sizes), np.unique(plan.sizes)
        sums = tuple(tuple((first + plan.code.positions[plan.sizes == size]).tolist()) for size in sizes)
        try:
            return float(totals_at(problem, sums, np.array(problem.span[1:]))[0] @ (1 / sizes))
        except ValueError:
            return math.inf

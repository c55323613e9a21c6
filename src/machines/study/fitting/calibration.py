"""What `fit` and `infer` both start from: a machine, its unknowns with their priors, and the data."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas

from machines.api.machine import Machine, check_machine
from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.model.names import BadName
from machines.model.variables import INITIAL, Variable, select_variable, variable
from machines.study.fitting.losses import LOSSES, Loss
from machines.study.fitting.observations import Observed
from machines.study.fitting.prediction import RTOL, Measurement, Predictor
from machines.study.fitting.timeline import Timeline, day_zero
from machines.study.search.priors import UNBOUNDED, Prior
from machines.study.variables import spread, variables

# Data that begin this many times their own length after the run does were probably meant to start it.
_LONG_RUN_IN = 10


@dataclass(frozen=True, eq=False)
class Stream:
    """An `Observed` without its gaps, on the machine's clock. It fills `rows` of all the data.

    Its expected values are its reading times `weights`, and times the unknown at `share` if there is one.
    """

    observed: Observed
    label: str
    data: pandas.Series
    trials: Array
    reading: Measurement
    weights: Array
    rows: slice
    share: int | None

    @property
    def loss(self) -> Loss:
        return LOSSES[self.observed.loss]

    @property
    def noise_name(self) -> str:
        return f"noise.{self.label}"

    @property
    def noise_is_unknown(self) -> bool:
        return self.loss.noise is not None and (
            self.observed.noise is None or bool(self.observed.noise_prior)
        )


@dataclass(frozen=True, eq=False)
class Calibration:
    """The unknowns are the machine's `varied`, then the shares that are reported. Noise is kept apart.

    `machine` has the `params` that were fixed, and `original` is the machine without them.
    """

    machine: Machine
    original: Machine
    params: Mapping[str, Any]
    varied: Sequence[Variable]
    names: Sequence[str]
    priors: Sequence[Prior]
    streams: Sequence[Stream]
    clock: Timeline

    @classmethod
    def of(
        cls, original: Machine, observed: Any, free: Any, params: Any, start: Any, burn_in: Any
    ) -> "Calibration":
        check_machine(original, "what is fitted")
        params = {} if params is None else params
        machine, series = original.with_params(params), listed(observed)
        if not isinstance(free, Mapping):
            raise TypeError(f"free must map names to (low, high) or to priors, not {free!r:.60}.")
        varied, names = variables(machine, free), list(free)
        priors = [_prior(machine, name, each, free[name]) for name, each in zip(free, varied, strict=True)]
        clock, streams = (
            Timeline.of(machine, [each.data.index for each in series], start, burn_in),
            list[Stream](),
        )
        shares = sum(each.reporting_prior is not None for each in series)
        for k, each in enumerate(series):
            twins = sum(other.observe == each.observe for other in series[:k])
            label, share = f"{each.observe}.{twins + 1}" if twins else each.observe, None
            if each.reporting_prior:
                share = len(names)
                names.append("reporting" if shares == 1 else f"reporting.{label}")
                priors.append(each.reporting_prior)
            streams.append(_stream(each, label, clock, streams[-1].rows.stop if streams else 0, share))
        everything = [*names, *(stream.noise_name for stream in streams if stream.observed.noise_prior)]
        if not names or len(set(everything)) < len(everything):
            raise ValueError(
                "free must name at least one parameter or initial value, and none called reporting as well."
            )
        calibration = cls(machine, original, dict(params), varied, names, priors, streams, clock)
        calibration._check_times(is_told=start is not None or burn_in > 0)
        return calibration

    def _check_times(self, is_told: bool) -> None:
        for stream in self.streams:
            if not len(stream.data):
                raise ValueError(f"there are 0 observations of {stream.label}.")
        readings = [stream.reading for stream in self.streams]
        first = min(np.min(each.until if each.since is None else each.since) for each in readings)
        last = max(np.max(each.until) for each in readings)
        if first < self.begin:
            raise ValueError(
                f"the data begin on day {first:g}, before the run does (day {self.begin:g}). "
                "Give an earlier start or a longer burn_in, or leave out the early data."
            )
        length = last - first or 100  # One time alone has none, and is doubted only if it is like a year.
        if not is_told and self.clock.day_zero is None and first > _LONG_RUN_IN * length:
            warnings.warn(
                f"the data lie from t = {first:g} to {last:g}, but every run starts at t = 0, long before. "
                f"If the initial values are those of the first observation, give start={first:g}. "
                "If the run-in is meant, give start=0.",
                stacklevel=callers_level(),
            )

    @property
    def begin(self) -> float:
        return self.clock.begin

    @property
    def data(self) -> Array:
        return np.concatenate([stream.data.to_numpy() for stream in self.streams])

    @property
    def guess(self) -> Array:
        """The machine's own values, and NaN for the shares."""
        start, values = self.machine.initial_state(), self.machine.model.values
        own = [(start if each.is_initial else values)[each.index[0]] for each in self.varied]
        return np.append(own, np.full(len(self.names) - len(own), np.nan))

    def predictor(self, rtol: float = RTOL) -> Predictor:
        readings = [stream.reading for stream in self.streams]
        return Predictor(self.machine, self.varied, readings, self.begin, rtol)

    def factors(self, table: Array) -> Array:
        """For each row of unknowns, what turns the readings into the data's expected values."""
        one = np.ones((len(table), 1))
        return np.hstack(
            [s.weights * (one if s.share is None else table[:, [s.share]]) for s in self.streams]
        )

    def expected(self, predictor: Predictor, table: Array) -> Array:
        # Rows that differ only in the shares reported need only one run.
        runs, again = np.unique(table[:, : len(self.varied)], axis=0, return_inverse=True)
        expected: Array = predictor(runs)[again.ravel()] * self.factors(table)
        return expected

    def impossible(self, expected: Array) -> str | None:
        """Where and why the likelihood of these expected values is 0, if it is."""
        for stream in self.streams:
            y, m = stream.data.to_numpy(), expected[stream.rows]
            if len(bad := np.flatnonzero(stream.loss.forbids(y, m, stream.trials))):
                i, loss = bad[0], stream.observed.loss
                gives, advice = (
                    f"{m[i]:.3g}",
                    "Start the run earlier, free an initial value, or leave it out.",
                )
                if loss == "binomial":
                    gives = f"the share {m[i] / stream.trials[i]:.3g}"
                    advice = "Observe a share, from 0 to 1." if m[i] > stream.trials[i] else advice
                return (
                    f"the likelihood is not finite for {stream.label} at {stream.data.index[i]}: the data is "
                    f"{y[i]:g} and the model gives {gives}, which the {loss} loss rules out. {advice}"
                )
        return None

    def machine_at(self, values: Array) -> Machine:
        numbers, start = spread(self.machine, self.varied, values[None])
        return self.machine.holding(replace(self.machine.model, values=numbers[0], start=start[0]))

    def carried_to(self, other: Machine | None) -> tuple[Machine, list[Variable]]:
        """Another wiring with the parameters that were fixed, and where it has those that were varied.

        A fixed parameter to which it gives a value of its own keeps that value. So do all of them, in a
        machine that was made from the fitted one.
        """
        if other is None:
            return self.machine, list(self.varied)
        check_machine(other, "what takes the fitted values")
        if self.clock.day_zero is not None:
            day_zero(other, self.clock.day_zero)
        varied = [
            self._counterpart(other, name, each) for name, each in zip(self.names, self.varied, strict=False)
        ]
        if other.model.spec is self.machine.model.spec and not all(
            np.array_equal(_numbers_of(other, each), _numbers_of(self.machine, each), equal_nan=True)
            for each in varied
        ):
            return other, varied
        unchanged = {
            name: value
            for name, value in self.params.items()
            if other.model.spec.params.layout.knows(name)
            and np.all(np.isin(other.params[name], self.original.params[name]))
        }
        return other.with_params(unchanged), varied

    def _counterpart(self, other: Machine, name: str, own: Variable) -> Variable:
        """A short name that was clear in the fitted machine may match more in the other."""
        selection, _ = select_variable(self.machine.model.spec, self.machine.model.values, name)
        is_one = len(selection.paths) == 1 and not selection.every
        for each in ([own.path] if is_one else []) + [own.name]:
            try:
                return variable(
                    other.model.spec, other.model.values, INITIAL + each if own.is_initial else each
                )
            except BadName as error:
                fault = error
        raise BadName(f"the other machine cannot take the fitted value of {name}: {fault}")


def _numbers_of(machine: Machine, varied: Variable) -> Array:
    numbers: Array = (machine.model.start if varied.is_initial else machine.model.values)[varied.index]
    return numbers


def listed(observed: Any) -> list[Observed]:
    series = list(observed) if isinstance(observed, list | tuple) else [observed]
    if not series or not all(isinstance(each, Observed) for each in series):
        raise TypeError(
            f'the data must be a list such as [Observed(cases, "I", "poisson")], not {observed!r:.60}.'
        )
    return series


def _prior(machine: Machine, name: str, varied: Variable, given: Any) -> Prior:
    spec, values = machine.model.spec, machine.model.values
    selection, _ = select_variable(spec, values, name)
    if math.prod(selection.shape) > 1:
        size, shape = math.prod(selection.shape), selection.shape
        each = f'f"{name}[{{i}}]": ... for i in range({size})'
        if len(shape) > 1:
            each = f'"{name}[{",".join("0" * len(shape))}]": ..., and so on'
        warnings.warn(
            f"{name} is an array, and its {size} elements are fitted as one number. To free each of them, "
            f"write {{{each}}}, which names {name}[{','.join('0' * len(shape))}] and the rest.",
            stacklevel=callers_level(),
        )
    if varied.is_initial:
        is_count = not set(spec.nonnegative).isdisjoint(varied.index.tolist())
        return Prior.of(name, given, (0, math.inf) if is_count else UNBOUNDED)
    lows, highs = spec.params.bounds
    prior = Prior.of(name, given, (float(lows[varied.index].max()), float(highs[varied.index].min())))
    for row in spread(machine, [varied], np.array([[prior.low], [prior.high]]))[0]:
        spec.params.check(row)
    return prior


def _stream(observed: Observed, label: str, clock: Timeline, first: int, share: int | None) -> Stream:
    is_seen, data = observed.is_seen, observed.data[observed.is_seen]
    until, since = clock.times(observed.data.index)
    reading = Measurement(observed.observe, until[is_seen], None if since is None else since[is_seen])
    trials = np.ones(len(data)) if observed.trials is None else observed.trials.to_numpy()[is_seen]
    weights = weights_of(observed, reading, trials)
    return Stream(observed, label, data, trials, reading, weights, slice(first, first + len(data)), share)


def weights_of(observed: Observed, reading: Measurement, trials: Array) -> Array:
    """All that a reading is multiplied by, but for a share that is unknown."""
    weights = trials * (1.0 if observed.reporting_prior else float(observed.reporting))
    if observed.loss == "binomial" and reading.since is not None:
        return weights / (reading.until - reading.since)
    return weights

"""What `fit` and `infer` both start from: a machine, its unknowns with their priors, and the data."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas
from numpy.typing import ArrayLike

from machines.api.dates import declared_day_zero
from machines.api.inputs import close
from machines.api.machine import Machine, check_machine
from machines.expression.tables import Array
from machines.model.errors import callers_level
from machines.model.names import BadName
from machines.model.system import OpenSystem
from machines.model.ticks import ticks_of
from machines.model.variables import INITIAL, Variable, select_variable, variable
from machines.study.fitting.measurement import positions_of
from machines.study.fitting.observations import Observed
from machines.study.fitting.prediction import RTOL, Predictor
from machines.study.fitting.series import DataSeries, ObservedData
from machines.study.fitting.timeline import DateOrTime, day_zero
from machines.study.search.priors import UNBOUNDED, Prior, PriorLike
from machines.study.search.unknowns import Unknowns
from machines.study.variables import spread, variables


@dataclass(frozen=True, eq=False)
class Calibration:
    """A model and its data.

    Attributes:
        unknowns: What the means of the data depend on: the names in `free`, and then each series' own share
            that is reported. The series' own noises come after these, in `names` and in any full vector.
        data: The series, with their observation model.
        original: The machine as it was given.
        params: The parameters that were then set, and stay fixed.
    """

    unknowns: Unknowns
    data: ObservedData
    original: Machine
    params: Mapping[str, ArrayLike]

    @classmethod
    def of(
        cls,
        original: Machine,
        observed: Observed | Sequence[Observed],
        free: Mapping[str, PriorLike] | None,
        params: Mapping[str, ArrayLike] | None,
        start: DateOrTime | None,
        burn_in: float,
    ) -> "Calibration":
        check_machine(original, "what is fitted")
        params = {} if params is None else params
        machine = original.with_params(params)
        if not isinstance(free, Mapping):
            raise TypeError(f"free must map names to (low, high) or to priors, not {free!r:.60}.")
        varied = variables(machine, free)
        data = ObservedData.of(machine, observed, start, burn_in, varied)
        priors = {
            name: _prior(machine, name, varied[k], given, _bounds_from_data(data, k))
            for k, (name, given) in enumerate(free.items())
        }
        names = [*priors, *data.reporting_priors]
        noises = [each.noise_name for each in data.series if each.observed.noise_prior]
        if not names or len({*names, *noises}) < len(names) + len(noises):
            raise ValueError(
                "free must name at least one parameter or initial value, and none called reporting as well."
            )
        for series in data.series:
            warn_if_steps_are_integrated(machine, series)
        return cls(Unknowns(machine, varied, priors | data.reporting_priors), data, original, dict(params))

    @property
    def machine(self) -> Machine:
        """The machine with the `params` that were fixed."""
        return self.unknowns.machine

    @property
    def names(self) -> list[str]:
        """The names of all the unknowns, the series' own noises included."""
        return [*self.unknowns.names, *self.data.noise_names]

    @property
    def begin(self) -> float:
        return self.data.timeline.begin

    def predictor(self, rtol: float = RTOL) -> Predictor:
        measurements = [series.measurement for series in self.data.series]
        return Predictor(self.machine, self.unknowns.varied, measurements, self.begin, rtol)

    def means(self, predictor: Predictor, table: Array) -> Array:
        """The mean of every observation, for each row of values of the unknowns."""
        # Rows that differ only in the shares reported need only one run.
        distinct, run_of_row = np.unique(table[:, : len(self.unknowns.varied)], axis=0, return_inverse=True)
        return self.data.means(predictor(distinct)[run_of_row.ravel()], table)

    def why_impossible(self, means: Array, values: Array) -> str | None:
        """Where and why the likelihood is 0 at these means and values of all the unknowns, if it is."""
        impossible = np.flatnonzero(~np.isfinite(self.data.log_densities(means, values)))
        return self.data.why_impossible(int(impossible[0]), means[impossible[0]]) if len(impossible) else None

    def carried_to(self, other: Machine | None) -> tuple[Machine, list[Variable]]:
        """Another machine with the parameters that were fixed, and where it has those that were varied.

        A fixed parameter to which the other machine gives a value of its own keeps that value. So do all of
        them, in a machine that was made from the fitted one.
        """
        if other is None:
            return self.machine, list(self.unknowns.varied)
        check_machine(other, "what takes the fitted values")
        if (fitted_zero := self.data.timeline.day_zero) is not None:
            declared = declared_day_zero(other.model.spec)
            if declared and pandas.Timestamp(declared) != fitted_zero:
                raise ValueError(
                    f"the fit counts days from {fitted_zero.date()}, but day 0 of the machine that is to "
                    f"take its values is {declared}. Give that machine the fit's day 0."
                )
            day_zero(other, fitted_zero)  # Refuses tables that count from another date.
        pairs = zip(self.unknowns.names, self.unknowns.varied, strict=False)
        varied = [self._counterpart(other, name, own) for name, own in pairs]
        if other.model.spec is self.machine.model.spec and not all(
            np.array_equal(numbers_of(other, each), numbers_of(self.machine, each), equal_nan=True)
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
        """The full path is tried first, as a short name that was clear here may match more in the other."""
        selection, _ = select_variable(self.machine.model.spec, self.machine.model.values, name)
        is_single = len(selection.paths) == 1 and not selection.every
        prefix = INITIAL if own.is_initial else ""
        for candidate in [own.path, own.name] if is_single else [own.name]:
            try:
                return variable(other.model.spec, other.model.values, prefix + candidate)
            except BadName as error:
                fault = error
        raise BadName(f"the other machine cannot take the fitted value of {name}: {fault}")


def numbers_of(machine: Machine, varied: Variable) -> Array:
    """The machine's own values for what is varied."""
    return np.asarray((machine.model.start if varied.is_initial else machine.model.values)[varied.index])


def _bounds_from_data(data: ObservedData, unknown: int) -> tuple[float, float]:
    """The values that a parameter may take if a series names it as its `reporting` or its `noise`."""
    if any(series.reporting.unknown == unknown for series in data.series):
        return 0, 1
    if any(series.noise_kind and series.noise.unknown == unknown for series in data.series):
        return 0, math.inf
    return UNBOUNDED


def _prior(
    machine: Machine, name: str, varied: Variable, given: PriorLike, allowed: tuple[float, float]
) -> Prior:
    """The prior of a name in `free`, within the parameter's own bounds and those `allowed` by the data."""
    spec = machine.model.spec
    _warn_if_array(name, select_variable(spec, machine.model.values, name)[0].total_shape)
    if varied.is_initial:
        is_count = not set(spec.nonnegative).isdisjoint(varied.index.tolist())
        return Prior.of(name, given, (0, math.inf) if is_count else UNBOUNDED)
    lows, highs = spec.params.bounds
    low = max(float(lows[varied.index].max()), allowed[0])
    high = min(float(highs[varied.index].min()), allowed[1])
    prior = Prior.of(name, given, (low, high))
    for parameters in spread(machine, [varied], np.array([[prior.low], [prior.high]]))[0]:
        spec.params.check(parameters)
    if prior.low < allowed[0] or prior.high > allowed[1]:
        raise ValueError(
            f"{name} is the reporting or the noise of a series, so its range must lie within {allowed[0]:g} "
            f"to {allowed[1]:g}, but it is {given!r}."
        )
    return prior


def _warn_if_array(name: str, shape: tuple[int, ...]) -> None:
    size = math.prod(shape)
    if size <= 1:
        return
    first = f"{name}[{','.join('0' * len(shape))}]"
    spelling = f'f"{name}[{{i}}]": ... for i in range({size})'
    if len(shape) > 1:
        spelling = f'"{first}": ..., and so on'
    warnings.warn(
        f"{name} is an array, and its {size} elements are fitted as one number. To free each of them, "
        f"write {{{spelling}}}, which names {first} and the rest.",
        stacklevel=callers_level(),
    )


def warn_if_steps_are_integrated(machine: Machine, series: DataSeries) -> None:
    """A map's state holds for a whole step, so its integral over a period is `step` times its sum."""
    name = series.measurement.name
    if series.measurement.since is None or series.observed.loss == "binomial":
        return
    body = close(machine.model, None).body
    step = _step_of(body, positions_of(name, machine.model.spec, body))
    if step not in (None, 1):
        warnings.warn(
            f"{name} moves in discrete steps of {step:g}, and the data are by period, so each value of "
            f"{name} was integrated over {step:g} days and counts {step:g} times. If {name} is already the "
            "count for one step, index the data by the time of each step, or observe an output that is "
            f"{name} / {step:g}.",
            stacklevel=callers_level(),
        )


def _step_of(body: OpenSystem, positions: Sequence[int]) -> float | None:
    """The step of the map whose states alone these numbers read, unless they are already a rate."""
    # A forward step belongs to `discretize`, whose machine keeps the meaning that it had in continuous time.
    steps = {i: tick.step for trigger, tick in ticks_of(body) if not tick.is_forward for i in trigger.effect}
    if not steps:
        return None
    graph, size = body.graph, len(body.rates)
    outputs = [body.readings[i - size] for i in positions if i >= size]
    states = [i for i in positions if i < size] + [graph.nodes[i][2] for i in graph.find(outputs, "state")]
    if not states or not steps.keys() >= set(states):
        return None
    step = steps[states[0]]
    constants = [graph.constants[i] for i in graph.reach(outputs) if i in graph.constants]
    is_rate = any(math.isclose(each, step) or math.isclose(each, 1 / step) for each in constants)
    return None if is_rate else step

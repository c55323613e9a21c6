"""A calibration laid out in memory for the compiled density. Each chain has a copy of its own."""

import copy
from collections.abc import Sequence
from ctypes import CFUNCTYPE, Structure, addressof, c_double, c_void_p, cast

import numpy as np

from machines.batch.runs import has_lanes, lane_batch
from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.graph import ONE
from machines.expression.tables import Array, Index
from machines.native.records import Address
from machines.native.view import address
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.prediction import MeasuredSystem, Predictor, ReadingJacobian
from machines.study.fitting.series import DataSeries, ObservationParameter
from machines.study.inference.density import BoundRoutine, LogPosterior, PriorTable, SeriesTerms, log_density
from machines.study.search.priors import Prior

_Callback = CFUNCTYPE(c_double)
# A gradient only steers, so a finite difference may be long enough to be clear of the solver's error.
_DIFFERENCE = 0.02
# Only one lane is used, and the narrowest vectors are the quickest.
_LANES = 2


def priors_of(calibration: Calibration) -> dict[str, Prior]:
    """The prior of everything that is sampled, by name. Each series' own unknown noise must have one."""
    noises = {
        each.noise_name: prior for each in calibration.data.series if (prior := each.observed.noise_prior)
    }
    return {**calibration.unknowns.priors, **noises}


class Density:
    """`density(q)` is the log posterior density at `centre + root @ q`, with its gradient, or else NaN.

    Args:
        calibration: The model and its data.
        predictor: Makes the runs.
        scales: The size of a likely change in each of the machine's unknowns.

    Attributes:
        centre: The unbounded coordinates at the position 0. The sampler sets it in place.
        root: The matrix that maps a position to coordinates. The sampler sets it in place.
        target: The record that compiled code reads.
        error: What Python raised when compiled code called it, other than a run's failure.
    """

    def __init__(self, calibration: Calibration, predictor: Predictor, scales: Array) -> None:
        data = calibration.data
        priors = list(priors_of(calibration).values())
        varied = len(calibration.unknowns.varied)
        self.centre = np.zeros(len(priors))
        self.root = np.eye(len(priors))
        self.error: BaseException | None = None

        self._data = data
        self._scales = scales
        self._predictor = copy.copy(predictor)
        self._predictor.last_error = None
        self._jacobian = ReadingJacobian(self._predictor, varied, _DIFFERENCE)
        self._readings = np.empty((1 + varied, len(data.y)))
        self._callback = _Callback(self._read_in_python)
        # The records hold only addresses, so what they point to is kept alive here.
        self._owned: list[Array | Index | Workspace | Sequence[Structure] | Structure] = []

        values = [0.0] * len(priors)
        terms = [self._series_terms(series, values) for series in data.series]
        self._values = np.array(values)
        room = 3 + max(len(series.arguments) for series in data.series)
        self.target = LogPosterior(
            size=len(priors),
            varied=varied,
            centre=address(self.centre),
            root=address(self.root),
            priors=self._records([self._prior_table(prior) for prior in priors]),
            values=address(self._values),
            places=len(values),
            score=self._array(np.zeros(len(values))),
            series=self._records(terms),
            series_count=len(terms),
            observations=len(data.y),
            y=self._array(data.y),
            trials=self._array(np.concatenate([series.trials for series in data.series])),
            weights=self._array(np.concatenate([series.weights for series in data.series])),
            readings=address(self._readings),
            loss_inputs=self._array(np.zeros(room)),
            loss_results=self._array(np.zeros(room)),
            python=cast(self._callback, c_void_p).value,
            impossible=-1,
        )
        if self._jacobian.has_sensitivities:
            self._add_lane()

    def __call__(self, position: Array) -> tuple[float, Array]:
        position = np.ascontiguousarray(position)
        gradient = np.empty(len(position))
        density = log_density().call(addressof(self.target), address(position), address(gradient))
        if self.error:
            raise self.error
        return density, gradient

    def why_not_finite(self) -> str:
        """The cause of the latest NaN."""
        if self.target.impossible >= 0:
            return self._data.why_impossible(self.target.impossible, self.target.impossible_mean)
        return str(self._predictor.last_error or "what is observed, or its derivative, is not finite there.")

    def _array(self, numbers: Array | Index) -> Address:
        own = numbers.copy()
        self._owned.append(own)
        return address(own)

    def _records(self, records: Sequence[Structure]) -> Address:
        in_a_row = (type(records[0]) * len(records))(*records)
        self._owned.append(in_a_row)  # type: ignore[arg-type]
        return addressof(in_a_row)

    def _routine(self, program: Program, parameters: Array) -> BoundRoutine:
        workspace = Workspace(program, parameters, {})
        self._owned.append(workspace)
        return BoundRoutine(
            code=program.addresses["values"],
            memory=workspace.memory_at,
            context=workspace.context_at,
            prepare=program.addresses.get("prepare", 0),
            fixed=workspace.memory_at + 8 * program.first_fixed,
        )

    def _prior_table(self, prior: Prior) -> PriorTable:
        residual = prior.residual
        return PriorTable(
            low=prior.low,
            high=prior.high,
            count=len(residual.knots),
            knots=self._array(residual.knots),
            residuals=self._array(residual.values),
            slopes=self._array(residual.slopes),
        )

    def _series_terms(self, series: DataSeries, values: list[float]) -> SeriesTerms:
        """Each fixed number that the series reads is appended to `values`."""

        def place(parameter: ObservationParameter) -> int:
            if parameter.unknown is not None:
                return parameter.unknown
            values.append(parameter.fixed)
            return len(values) - 1

        return SeriesTerms(
            loss=self._routine(series.traced.gradient_program, np.empty(0)),
            first=series.rows.start,
            end=series.rows.stop,
            reporting=place(series.reporting),
            arguments=len(series.arguments),
            argument_places=self._array(np.array([place(each) for each in series.arguments], dtype=np.int64)),
        )

    def _add_lane(self) -> None:
        """Let compiled code make the runs itself, if the system can run in a SIMD lane."""
        predictor, target = self._predictor, self.target
        measured = predictor.with_sensitivities
        system = measured.system
        problem = predictor.sensitivity_problem(self._scales)
        if not has_lanes(problem):
            return
        batch = lane_batch(problem, predictor.times, np.arange(system.size), _LANES)
        batch.runs = 1
        # The setup routine writes the parameters and the initial state end to end.
        batch.values = self._array(np.zeros(system.parameters + system.size))
        batch.starts = batch.values + 8 * system.parameters
        batch.steps = self._array(np.zeros(1, dtype=np.int64))
        batch.out = self._array(np.zeros((batch.count, system.size)))
        self._owned.append(batch)

        summing = predictor.body.remember(("summing", system), lambda: _summing_program(measured))
        sums_at_a_time = summing.sizes["values"]
        times, quantities = np.divmod(predictor.weights.indices.astype(np.int64), len(predictor.quantities))
        target.batch = addressof(batch)
        target.setup = self._routine(measured.setup, predictor.fixed)
        target.summing = self._routine(summing, np.zeros(system.parameters))
        target.sums = self._array(np.zeros((batch.count, sums_at_a_time)))
        target.term_starts = self._array(predictor.weights.indptr.astype(np.int64))
        target.term_sums = self._array(times * sums_at_a_time + quantities)
        target.term_weights = self._array(predictor.weights.data)

    def _read_in_python(self) -> float:
        """An exception cannot travel through compiled code, so it is kept for later."""
        self._readings[:] = np.nan
        try:
            if not self.error:
                with np.errstate(all="ignore"):
                    readings, jacobian = self._jacobian(self._values[: self.target.varied], self._scales)
                self._readings[0] = readings
                self._readings[1:] = jacobian.T
        except BaseException as error:
            self.error = error
        return 0.0


def _summing_program(measured: MeasuredSystem) -> Program:
    """The sums at one time, from the whole state."""
    system, columns = measured.system, measured.columns
    graph = system.graph.copy()
    states = [graph.node("state", (), i) for i in columns.state_index.tolist()]
    outputs = [system.signals[i] for i in columns.output_index.tolist()]
    weighted_terms: list[list[int]] = [[] for _ in range(measured.sums.max() + 1)]
    for node, place in zip([*states, *outputs], measured.sums.tolist(), strict=True):
        weighted_terms[place] += [ONE, node]
    return Program(graph, {"values": [graph.dot(pairs) for pairs in weighted_terms]}, system.parameters)

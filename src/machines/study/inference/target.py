"""A calibration laid out in memory for the compiled density. Each chain has a copy of its own."""

import copy
from collections.abc import Sequence
from ctypes import CFUNCTYPE, addressof, c_double, c_int64, c_void_p, cast
from functools import cache
from typing import Any

import numpy as np

from machines.batch.runs import has_lanes, lane_batch
from machines.compile.program import Program
from machines.compile.workspace import Workspace
from machines.expression.autodiff import jacobian
from machines.expression.graph import ONE, ZERO, Graph
from machines.expression.tables import Array
from machines.expression.tracer import Tracer, node_of, where
from machines.native.view import address
from machines.study.fitting.calibration import Calibration
from machines.study.fitting.losses import LOSSES
from machines.study.fitting.prediction import Predictor, Runs
from machines.study.fitting.slopes import Slopes
from machines.study.inference.density import Datum, Routine, Target, Unknown, log_density
from machines.study.search.priors import Prior

_Callback = CFUNCTYPE(c_double, c_int64, c_int64, c_int64)
# A gradient only steers, so a difference may be long enough to be clear of the solver's error.
_DIFFERENCE = 0.02


def unknowns_of(calibration: Calibration) -> dict[str, Prior]:
    """All that is sampled, by name: the calibration's unknowns, then the noises."""
    noises = {s.noise_name: prior for s in calibration.streams if (prior := s.observed.noise_prior)}
    return dict(zip(calibration.names, calibration.priors, strict=True)) | noises


class Density:
    """`density(q)` is the log posterior at `centre + root @ q`, with its gradient; NaN where there is none.

    `units` are the sizes of likely changes in what the machine varies. `error` is what Python raised when
    compiled code called it, other than a run's failure.
    """

    def __init__(self, calibration: Calibration, predictor: Predictor, units: Array) -> None:
        self._calibration, self._predictor, self._units = calibration, copy.copy(predictor), units
        self._predictor.last_error, self._kept = None, list[Any]()
        self.error: BaseException | None = None
        unknowns = unknowns_of(calibration)
        size, varied, count = len(unknowns), len(calibration.varied), len(predictor.until)
        self._slopes = Slopes(self._predictor, varied, _DIFFERENCE)
        self.centre, self.root = np.zeros(size), np.eye(size)
        fixed = [
            float(s.observed.noise or 1) if not s.observed.noise_prior else 1 for s in calibration.streams
        ]
        self._values, self._readings = np.array([*self.centre, *fixed, 1.0]), np.empty((1 + varied, count))
        target = self.target = Target(size=size, varied=varied, count=count, impossible=-1)
        target.centre, target.root = address(self.centre), address(self.root)
        target.values, target.readings = address(self._values), address(self._readings)
        target.scratch = address(self._keep(np.zeros(8)))
        target.unknowns = self._listed(Unknown, [self._unknown(prior) for prior in unknowns.values()])
        target.data = self._listed(Datum, self._data(list(unknowns)))
        target.python = cast(self._keep(_Callback(self._read)), c_void_p).value
        if self._slopes.is_exact:
            self._add_lane()

    def __call__(self, position: Array) -> tuple[float, Array]:
        position, gradient = np.ascontiguousarray(position), np.empty(len(position))
        density = log_density().call(addressof(self.target), address(position), address(gradient))
        if self.error:
            raise self.error
        return density, gradient

    def why_not_finite(self) -> str:
        """The cause of the latest NaN."""
        if self.target.impossible >= 0:
            expected = np.full(self.target.count, np.nan)
            expected[self.target.impossible] = self.target.impossible_mean
            return self._calibration.impossible(expected) or "the likelihood is not finite there."
        return str(self._predictor.last_error or "what is observed, or its derivative, is not finite there.")

    def _keep(self, owner: Any) -> Any:
        self._kept.append(owner)
        return owner

    def _listed(self, kind: Any, records: Sequence[Any]) -> int:
        return addressof(self._keep((kind * len(records))(*records)))

    def _routine(self, program: Program, values: Array) -> Routine:
        workspace = self._keep(Workspace(program, values, {}))
        places = workspace.memory_at, workspace.context_at
        prepare = program.addresses.get("prepare", 0), workspace.memory_at + 8 * program.first_fixed
        return Routine(program.addresses["values"], *places, *prepare)

    def _unknown(self, prior: Prior) -> Unknown:
        score = prior.residual
        table = self._keep(np.concatenate([score.knots, score.values, score.slopes]))
        return Unknown(address(table), prior.low, prior.high)

    def _data(self, names: list[str]) -> list[Datum]:
        predictor, data = self._predictor, list[Datum]()
        for j, stream in enumerate(self._calibration.streams):
            term = self._routine(_term(stream.observed.loss), np.empty(0))
            share = len(self._values) - 1 if stream.share is None else stream.share
            noise = names.index(stream.noise_name) if stream.observed.noise_prior else len(names) + j
            times = predictor.until[stream.rows], predictor.since[stream.rows]
            columns = (each.tolist() for each in (*times, stream.data, stream.trials, stream.weights))
            data += [Datum(term, share, noise, j, *row) for row in zip(*columns, strict=True)]
        return data

    def _add_lane(self) -> None:
        predictor, target, runs = self._predictor, self.target, self._predictor.sensitive
        problem, system = predictor.sensitive_problem(self._units), runs.system
        if not has_lanes(problem):
            return
        summing = predictor.body.remember(("summing", system), lambda: _summing(runs))
        # Only one lane is used, and the narrowest vectors are the quickest.
        batch = self._keep(lane_batch(problem, predictor.times, np.arange(system.size), 2))
        batch.runs, batch.values = 1, address(self._keep(np.zeros(system.parameters + system.size)))
        batch.starts, batch.steps = (
            batch.values + 8 * system.parameters,
            address(self._keep(np.zeros(1, int))),
        )
        batch.out = address(self._keep(np.zeros((batch.count, system.size))))
        target.setting = self._routine(runs.setting, predictor.fixed)
        target.summing = self._routine(summing, np.zeros(system.parameters))
        target.batch, target.quantities = addressof(batch), len(self._calibration.streams)
        target.sums = address(self._keep(np.zeros((batch.count, summing.sizes["values"]))))

    def _read(self, *_: int) -> float:
        self._readings[:] = np.nan
        try:
            if not self.error:
                with np.errstate(all="ignore"):
                    read, slopes = self._slopes(self._values[: self.target.varied], self._units)
                self._readings[0], self._readings[1:] = read, slopes.T
        except BaseException as error:
            self.error = error
        return 0.0


@cache
def _term(name: str) -> Program:
    graph, loss = Graph(), LOSSES[name]
    y, mean, noise, trials = (Tracer(graph, leaf) for leaf in graph.leaves("state", 4))
    value = node_of(graph, loss.log_kernel(y, mean, noise, trials))
    (row,) = jacobian(graph, [value], [mean.node, noise.node])
    allowed = node_of(graph, where(loss.forbids(y, mean, trials), np.nan, Tracer(graph, value)))
    return Program(graph, {"values": [allowed, row.get(0, ZERO), row.get(1, ZERO)]}, 0)


def _summing(runs: Runs) -> Program:
    """The sums, from all the states."""
    system, graph = runs.system, runs.system.graph.copy()
    states = [graph.node("state", (), i) for i in runs.columns.state_index.tolist()]
    outputs = [system.signals[i] for i in runs.columns.output_index.tolist()]
    terms = [list[int]() for _ in range(runs.sums.max() + 1)]
    for node, place in zip([*states, *outputs], runs.sums.tolist(), strict=True):
        terms[place] += [ONE, node]
    return Program(graph, {"values": [graph.dot(pairs) for pairs in terms]}, system.parameters)

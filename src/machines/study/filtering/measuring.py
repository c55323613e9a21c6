"""From the names that are observed to the columns that particles record, and back."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from machines.api.ensemble import counted_flows, waiting_flow_positions
from machines.expression.tables import Array, Index
from machines.integrate.output import layout_for
from machines.integrate.system import CompiledSystem
from machines.stochastic.snapshot import RecordedColumns
from machines.study.fitting.measurement import Measurement


@dataclass(frozen=True, eq=False)
class MeasuredColumns:
    """What particles must record for some measurements.

    Attributes:
        columns: The columns to record.
        summed: For each measurement, the columns that it adds up.
        extra: Where the columns lie that were asked for besides, in their own order.
    """

    columns: RecordedColumns
    summed: list[Index]
    extra: Index

    @classmethod
    def of(
        cls, system: CompiledSystem, measurements: Sequence[Measurement], extra: RecordedColumns | None = None
    ) -> MeasuredColumns:
        parts = [*(_columns_for(system, each) for each in measurements), extra or RecordedColumns()]
        # Each column is known by its kind, which is a field of `RecordedColumns`, and its position.
        wanted = [[(kind, i) for kind, positions in enumerate(part) for i in positions] for part in parts]
        places = {column: k for k, column in enumerate(sorted(set().union(*wanted)))}
        kinds = range(len(RecordedColumns._fields))
        columns = RecordedColumns(*(tuple(i for kind, i in places if kind == own) for own in kinds))
        *summed, of_extra = (np.array([places[column] for column in each], dtype=np.int64) for each in wanted)
        return cls(columns, summed, of_extra)

    def read(self, rows: Array, measurement: int) -> Array:
        """One measurement, from an array whose last axis is that of the columns."""
        summed = self.summed[measurement]
        return rows[..., summed[0]] if len(summed) == 1 else rows[..., summed].sum(axis=-1)


def _positions_of(system: CompiledSystem, name: str) -> list[int]:
    """The positions of the numbers that a name adds up, among the states, then the outputs and flows."""
    layout = layout_for(name, system.spec.states, lambda: system.outputs)
    first = 0 if layout.what == "state" else system.own
    return [first + i for i in layout.reading(name).index.ravel().tolist()]


def _columns_for(system: CompiledSystem, measurement: Measurement) -> RecordedColumns:
    """Over a period a flow, or a sum of flows, is counted. A state or any other output is integrated."""
    positions = _positions_of(system, measurement.name)
    if measurement.since is not None:
        counted = {i: counted_flows(system, i) for i in positions}
        flows = tuple(flow for each in counted.values() for flow in each or ())
        return RecordedColumns(flows=flows, integrals=tuple(i for i in positions if counted[i] is None))
    if waiting_flow_positions(system).intersection(positions):
        raise ValueError(
            f"the flow {measurement.name} ends a fixed wait, so it has no rate to observe at an instant. To "
            "observe how many it moves, index the data by periods or intervals."
        )
    states = tuple(i for i in positions if i < system.own)
    return RecordedColumns(states=states, readings=tuple(i for i in positions if i >= system.own))

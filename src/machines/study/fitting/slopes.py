"""The derivatives of readings: from the sensitivities, or by differences for a model that has none."""

from contextlib import suppress

import numpy as np

from machines.expression.tables import Array
from machines.study.fitting.prediction import Predictor

# With more sensitivities than this, compiling them would take longer than a search by differences.
_MOST_SENSITIVITIES = 20_000
# After failing this often where a plain run does not, sensitivities are tried no more.
_STRIKES = 3


class Slopes:
    """`slopes(row, units)` is as `predictor.with_slopes`. A difference is over `step` times a unit."""

    def __init__(self, predictor: Predictor, count: int, step: float = 1e-6) -> None:
        self.predictor, self._step, self._chances = predictor, step, 0
        if not predictor.body.callbacks and len(predictor.body.rates) * count <= _MOST_SENSITIVITIES:
            with suppress(ValueError):  # An event's times may be out of their reach.
                self._chances = _STRIKES if predictor.sensitive else 0

    @property
    def is_exact(self) -> bool:
        return self._chances > 0

    def __call__(self, row: Array, units: Array, is_rough: bool = False) -> tuple[Array, Array]:
        """The readings are NaN where the run fails. If it `is_rough`, it takes differences anyway."""
        predictor, steps = self.predictor, self._step * units
        if self.is_exact and not is_rough:
            read, slopes = predictor.with_slopes(row, units)
            if np.isfinite(slopes).all():
                return read, slopes
            if not np.isfinite(read := predictor(row[None])[0]).all():
                return read, np.zeros_like(slopes)
            self._chances -= 1
        rows = predictor(row + np.vstack([0 * steps, np.diag(steps)]))
        slopes = (rows[1:] - rows[0]) / steps[:, None]
        if np.isfinite(rows[0]).all() and (failed := ~np.isfinite(slopes).all(axis=1)).any():
            slopes[failed] = (rows[0] - predictor(row - np.diag(steps)[failed])) / steps[failed, None]
        return rows[0], np.nan_to_num(slopes.T, posinf=0.0, neginf=0.0)

"""MCMC chains on threads. In its warm-up, each tunes its own step size and its own dense mass matrix."""

from collections.abc import Sequence
from ctypes import addressof
from typing import NamedTuple

import numpy as np

from machines.batch.parallel import ProgressBar, share_work
from machines.expression.tables import Array
from machines.native.view import address
from machines.study.inference.density import log_density
from machines.study.inference.nuts import MAX_TREE_DEPTH, STATISTICS, Chain, sample
from machines.study.inference.target import Density

# The warm-up's windows end at these shares of it. After all but the last, the mass matrix is renewed.
_WINDOWS = (0.05, 0.15, 0.35, 0.75, 1.0)
_FEWEST_DRAWS_FOR_A_MATRIX = 10


class ChainDraws(NamedTuple):
    """The draws that one chain keeps.

    Attributes:
        coordinates: The unbounded coordinates of the unknowns, with a row for each draw.
        statistics: The sampler's `STATISTICS`, with a row for each draw.
        failure: Why the density was last not finite.
    """

    coordinates: Array
    statistics: Array
    failure: str


class Sampler:
    """One chain, which starts near `centre`. `root @ root.T` is the first guess at the covariance.

    Attributes:
        chain: The record that the compiled sampler works on.
    """

    def __init__(self, density: Density, centre: Array, root: Array, random: np.random.Generator) -> None:
        size = len(centre)
        density.centre[:] = centre
        density.root[:] = root
        self._density = density
        self._random = random
        self._trajectory = np.empty((2 ** (MAX_TREE_DEPTH + 1) + 1, 3 * size + 1))
        self._position = self._trajectory[2**MAX_TREE_DEPTH, :size]
        self.chain = Chain(
            density=log_density().address,
            target=addressof(density.target),
            size=size,
            trajectory=address(self._position),
            step_size=size**-0.25,
        )

    def run(self, warmup: int, draws: int, acceptance: float) -> ChainDraws:
        size = self.chain.size
        self._choose_start()
        *early_windows, last_window = np.diff(np.rint(warmup * np.array([0, *_WINDOWS])).astype(int)).tolist()
        for count in early_windows:
            rows = self._draw(count, acceptance)
            if count >= _FEWEST_DRAWS_FOR_A_MATRIX:
                self._renew_mass_matrix(rows[:, :size], rows[:, size : 2 * size])
        self._draw(last_window, acceptance)
        rows = self._draw(draws, target_acceptance=0.0)
        coordinates = self._density.centre + rows[:, :size] @ self._density.root.T
        return ChainDraws(coordinates, rows[:, 2 * size :], self._density.why_not_finite())

    def _choose_start(self) -> None:
        """A draw from the first guess, so that chains can disagree; or a nearer one, if that is unlikely."""
        self._position[:] = 0
        highest, _ = self._density(self._position)
        if np.isnan(highest):
            raise ValueError(f"no chain can start at the best fit: {self._density.why_not_finite()}")
        step = self._random.standard_normal(len(self._position))
        # The first guess expects the log density to fall by step²/2. This allows four times that, and more.
        lowest = highest - 2 * step @ step - 5
        for share in 0.5 ** np.arange(20):
            if self._density(share * step)[0] > lowest:
                self._position[:] = share * step
                return

    def _draw(self, count: int, target_acceptance: float) -> Array:
        chain = self.chain
        rows = np.empty((count, 2 * chain.size + len(STATISTICS)))
        chain.draws = address(rows)
        chain.count = count
        chain.target_acceptance = target_acceptance
        chain.seed = int(self._random.integers(2**32))
        sample().call(addressof(chain))
        if self._density.error or chain.is_stopped:
            raise self._density.error or KeyboardInterrupt
        return rows

    def _renew_mass_matrix(self, positions: Array, gradients: Array) -> None:
        """The new covariance Σ solves Σ·cov(gradients)·Σ = cov(positions).

        For a normal posterior that is exact from few draws, and directions that they do not span stay as
        they were. Seyboldt, Carlson and Carpenter derive it from the Fisher divergence, for nutpie.
        """
        half = _matrix_power(_regularised_scatter(gradients), 0.5)
        root = np.linalg.solve(half, _matrix_power(half @ _regularised_scatter(positions) @ half, 0.25))
        if np.isfinite(root).all():
            self._density.root[:] = self._density.root @ root
            self._position[:] = np.linalg.solve(root, self._position)


def _regularised_scatter(rows: Array) -> Array:
    """The sum of the outer products of the centred rows, plus the identity."""
    centred = rows - rows.mean(axis=0)
    return np.asarray(centred.T @ centred + np.eye(rows.shape[1]))


def _matrix_power(matrix: Array, exponent: float) -> Array:
    """The power of a symmetric matrix whose eigenvalues are at least 1, but for rounding."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    return np.asarray(eigenvectors * np.maximum(eigenvalues, 1) ** exponent @ eigenvectors.T)


def run_chains(samplers: Sequence[Sampler], warmup: int, draws: int, acceptance: float) -> list[ChainDraws]:
    sample()  # It is compiled here, where Ctrl-C can be heard, and not on a thread.

    def stop() -> None:
        for sampler in samplers:
            sampler.chain.is_stopped = True

    total = len(samplers) * (warmup + draws)
    bar = ProgressBar(total, "draw", lambda: sum(sampler.chain.done for sampler in samplers))
    return share_work(lambda sampler: sampler.run(warmup, draws, acceptance), samplers, bar=bar, on_stop=stop)

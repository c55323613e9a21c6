"""Chains on threads. Each tunes its own step and dense mass matrix, and then draws."""

from collections.abc import Callable, Sequence
from ctypes import addressof
from typing import NamedTuple

import numpy as np

from machines.batch.parallel import ProgressBar, share_work
from machines.expression.tables import Array
from machines.native.view import address
from machines.study.inference.density import log_density
from machines.study.inference.nuts import DEEPEST, STATISTICS, Chain, sample
from machines.study.inference.target import Density

# The warm-up's stretches end at these shares of it. After all but the last, the mass matrix is renewed.
_WINDOWS = (0.05, 0.15, 0.35, 0.75, 1.0)
_FEWEST_FOR_A_MATRIX = 10


class Drawn(NamedTuple):
    """A chain's unbounded coordinates and `STATISTICS`, a row for each draw, and why it last met a NaN."""

    coordinates: Array
    statistics: Array
    failure: str


class Sampler:
    """One chain, which starts near `centre`. `root @ root.T` is the first guess at the covariance."""

    def __init__(self, density: Density, centre: Array, root: Array, random: np.random.Generator) -> None:
        self._density, self._random, n = density, random, len(centre)
        density.centre[:], density.root[:] = centre, root
        self._path = np.empty((2 ** (DEEPEST + 1) + 1, 3 * n + 1))
        self._position = self._path[2**DEEPEST, :n]
        self.chain = Chain(log_density().address, addressof(density.target), n, address(self._position))
        self.chain.step = n**-0.25

    def run(self, warmup: int, draws: int, acceptance: float) -> Drawn:
        density, n = self._density, self.chain.size
        self._start()
        for k, count in enumerate(np.diff(np.rint(warmup * np.array([0, *_WINDOWS])).astype(int)).tolist()):
            rows = self._draw(count, acceptance)
            if k < len(_WINDOWS) - 1 and count >= _FEWEST_FOR_A_MATRIX:
                self._reshape(rows[:, :n], rows[:, n : 2 * n])
        rows = self._draw(draws, 0.0)
        coordinates = density.centre + rows[:, :n] @ density.root.T
        return Drawn(coordinates, rows[:, 2 * n :], density.why_not_finite())

    def _start(self) -> None:
        """A draw from the first guess, so that chains can disagree; or a nearer one, if that is unlikely."""
        self._position[:] = 0
        top, _ = self._density(self._position)
        if np.isnan(top):
            raise ValueError(f"no chain can start at the best fit: {self._density.why_not_finite()}")
        step = self._random.standard_normal(len(self._position))
        for share in 0.5 ** np.arange(20):
            if self._density(share * step)[0] > top - 2 * step @ step - 5:
                self._position[:] = share * step
                return

    def _draw(self, count: int, acceptance: float) -> Array:
        chain, rows = self.chain, np.empty((count, 2 * self.chain.size + len(STATISTICS)))
        chain.draws, chain.count, chain.acceptance = address(rows), count, acceptance
        chain.seed = int(self._random.integers(2**32))
        sample().call(addressof(chain))
        if self._density.error or chain.is_stopped:
            raise self._density.error or KeyboardInterrupt
        return rows

    def _reshape(self, positions: Array, gradients: Array) -> None:
        """The new covariance Σ solves Σ·cov(gradients)·Σ = cov(positions).

        For a normal posterior that is exact from few draws, and directions that they do not span stay as
        they were. Seyboldt, Carlson and Carpenter derive it from the Fisher divergence, for nutpie.
        """
        of_positions, of_gradients = (
            (rows - rows.mean(axis=0)).T @ (rows - rows.mean(axis=0)) + np.eye(rows.shape[1])
            for rows in (positions, gradients)
        )
        half = _power(of_gradients, 0.5)
        root = np.linalg.solve(half, _power(half @ of_positions @ half, 0.25))
        if np.isfinite(root).all():
            self._density.root[:] = self._density.root @ root
            self._position[:] = np.linalg.solve(root, self._position)


def _power(matrix: Array, exponent: float) -> Array:
    """Of a symmetric matrix whose eigenvalues are at least 1, but for rounding."""
    sizes, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.maximum(sizes, 1) ** exponent @ axes.T)


def run_chains(samplers: Sequence[Sampler], length: int, work: Callable[[Sampler], Drawn]) -> list[Drawn]:
    """The main thread only waits, so it is free to move the bar and to hear Ctrl-C."""
    sample()

    def stop() -> None:
        for sampler in samplers:
            sampler.chain.is_stopped = True

    bar = ProgressBar(len(samplers) * length, "draw", lambda: sum(each.chain.done for each in samplers))
    return share_work(work, samplers, bar=bar, on_stop=stop)

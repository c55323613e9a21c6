"""Random numbers for compiled code. Each run has a stream of its own, so it does not matter who runs it.

The generator is xoshiro256++ (Blackman and Vigna, "Scrambled linear pseudorandom number generators"). Waiting
times are drawn as in Marsaglia and Tsang, "The ziggurat method for generating random variables". Large
counts are drawn by Hörmann's methods: "The transformed rejection method for generating Poisson random
variables", and "The generation of binomial random variates".
"""

import math
from ctypes import Structure, c_uint64
from typing import Any

import numpy as np

from machines.native.functions import kernel, native

# Below this mean, a count is found by adding up its probabilities.
_SMALL = 10.0
# The exponential density is covered by layers of equal area. With this many, its tail begins here.
_LAYERS, _TAIL = 256, 7.69711747013105


def _edges() -> Any:
    """Each layer's width, from the bottom up. The lowest stands for the tail too."""
    area, edges = (_TAIL + 1) * math.exp(-_TAIL), [_TAIL + 1, _TAIL]
    while len(edges) < _LAYERS:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_EDGES = _edges()


class Stream(Structure):
    _fields_ = tuple((name, c_uint64) for name in "abcd")


@native
def _mixed(x: Any) -> Any:
    """SplitMix64, which makes unrelated words of neighbouring numbers."""
    x *= np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@native
def seed(stream: Any, key: int, run: int) -> None:
    first = key + 4 * run
    stream.a, stream.b = _mixed(np.uint64(first)), _mixed(np.uint64(first + 1))
    stream.c, stream.d = _mixed(np.uint64(first + 2)), _mixed(np.uint64(first + 3))


@native
def _rotated(x: Any, bits: int) -> Any:
    return (x << np.uint64(bits)) | (x >> np.uint64(64 - bits))


@kernel
def _word(stream: Any) -> Any:
    a, b = stream.a, stream.b
    c, d = stream.c ^ a, stream.d ^ b
    word = _rotated(a + stream.d, 23) + a
    stream.a, stream.b, stream.c, stream.d = a ^ d, b ^ c, c ^ (b << np.uint64(17)), _rotated(d, 45)
    return word


@kernel
def _share(word: Any) -> float:
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@kernel
def uniform(stream: Any) -> float:
    """From 0 to below 1."""
    return _share(_word(stream))


@kernel
def exponential(stream: Any) -> float:
    word = _word(stream)
    layer: Any = np.int64(word & np.uint64(_LAYERS - 1))
    x: float = _share(word) * _EDGES[layer]
    return x if x < _EDGES[layer + 1] else _past_the_edge(stream, layer, x)


@native
def _past_the_edge(stream: Any, layer: int, x: float) -> float:
    """In the tail, or in a wedge that the density cuts. After a rejection, any exact draw will do."""
    if layer > 0:
        low, high = math.exp(-_EDGES[layer]), math.exp(-_EDGES[layer + 1])
        if low + uniform(stream) * (high - low) < math.exp(-x):
            return x
    return (0.0 if layer > 0 else _TAIL) - math.log(1 - uniform(stream))


@native
def _inverted(stream: Any, first: float, slope: float, level: float) -> float:
    """A count whose chance of 0 is `first`, and whose chances go on by p(k)/p(k − 1) = level + slope/k."""
    u, k, chance = uniform(stream), 0.0, first
    while u >= chance > 0:
        u, k = u - chance, k + 1
        chance *= level + slope / k
    return k


@native
def _log_factorial(k: float, about: float) -> float:
    """log(k!) − k·log(about) + about, by Stirling's series, so that huge terms need not cancel."""
    if k < 16:
        return math.lgamma(k + 1) - k * math.log(about) + about
    tail = (1 / 12 - (1 / 360 - 1 / (1260 * k * k)) / (k * k)) / k
    return k * math.log1p((k - about) / about) - (k - about) + 0.5 * math.log(2 * math.pi * k) + tail


@native
def poisson(stream: Any, mean: float) -> float:
    if mean < _SMALL:
        return _inverted(stream, math.exp(-mean), mean, 0.0)
    b = 0.931 + 2.53 * math.sqrt(mean)
    a, scale, sure = 0.02483 * b - 0.059, 1.1239 + 1.1328 / (b - 3.4), 0.9277 - 3.6224 / (b - 2)
    while True:
        u, v = uniform(stream) - 0.5, 1 - uniform(stream)
        edge = 0.5 - abs(u)
        k = float(np.floor((2 * a / edge + b) * u + mean + 0.43))
        if edge >= 0.07 and v <= sure:
            return k
        if k >= 0 and math.log(v * scale / (a / edge**2 + b)) <= -_log_factorial(k, mean):
            return k


@native
def binomial(stream: Any, n: float, chance: float) -> float:
    if not (n > 0 and 0 < chance < 1):
        return n if n > 0 and chance >= 1 else 0.0
    p = min(chance, 1 - chance)
    if n * p < _SMALL:
        odds = p / (1 - p)
        k = min(_inverted(stream, math.exp(n * math.log1p(-p)), (n + 1) * odds, -odds), n)
    else:
        k = _large_binomial(stream, n, p)
    return k if p == chance else n - k


@native
def _large_binomial(stream: Any, n: float, p: float) -> float:
    mean, rest = n * p, n * (1 - p)
    spread, mode = math.sqrt(mean * (1 - p)), np.floor(mean + p)
    b = 1.15 + 2.53 * spread
    a, scale, sure = 0.0248 * b + 0.01 * p - 0.0873, (2.83 + 5.1 / b) * spread, 0.92 - 4.2 / b
    while True:
        u, v = uniform(stream) - 0.5, 1 - uniform(stream)
        edge = 0.5 - abs(u)
        k = float(np.floor((2 * a / edge + b) * u + mean + 0.5))
        if not 0 <= k <= n:
            continue
        if edge >= 0.07 and v <= sure:
            return k
        peak = _log_factorial(mode, mean) + _log_factorial(n - mode, rest)
        if math.log(v * scale / (a / edge**2 + b)) <= peak - _log_factorial(k, mean) - _log_factorial(
            n - k, rest
        ):
            return k

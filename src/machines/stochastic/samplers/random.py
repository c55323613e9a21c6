"""Random numbers for compiled code. Each particle has a stream of its own, so any thread may run it.

All the samplers are exact. Counts are floats, because a population may be larger than an integer can hold.

- The generator is xoshiro256++: Blackman and Vigna, "Scrambled linear pseudorandom number generators".
- Exponential: Marsaglia and Tsang, "The ziggurat method for generating random variables".
- Gamma: Marsaglia and Tsang, "A simple method for generating gamma variables".
- Poisson: Hörmann, "The transformed rejection method for generating Poisson random variables".
- Binomial: Hörmann, "The generation of binomial random variates".
"""

import math
from ctypes import Structure, c_uint64

import numpy as np

from machines.expression.tables import Array
from machines.native.functions import kernel, native

# Below this mean, a count is found by adding up its probabilities. The rejection methods need at least this.
_SMALL_MEAN = 10.0
# The ziggurat covers the exponential density with layers of equal area. With 256, the tail begins here.
_LAYERS = 256
_TAIL = 7.69711747013105


def _layer_widths() -> Array:
    """The width of each layer of the ziggurat, from the bottom up. The lowest stands for the tail too."""
    area = (_TAIL + 1) * math.exp(-_TAIL)
    widths = [_TAIL + 1, _TAIL]
    while len(widths) < _LAYERS:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_LOG_FACTORIALS = np.array([math.lgamma(k + 1) for k in range(1024)])


class RandomStream(Structure):
    """The state of the generator: four words of 64 bits."""

    _fields_ = tuple((name, c_uint64) for name in "abcd")


@native
def _split_mix(number: int) -> np.uint64:
    """SplitMix64, which makes unrelated words of neighbouring numbers."""
    x = np.uint64(number) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> np.uint64(31))


@native
def seed(stream: RandomStream, key: int, number: int) -> None:
    """Start the stream that has this number among those of a key."""
    first = key + 4 * number
    stream.a = _split_mix(first)
    stream.b = _split_mix(first + 1)
    stream.c = _split_mix(first + 2)
    stream.d = _split_mix(first + 3)


@native
def _rotated(x: np.uint64, bits: int) -> np.uint64:
    return (x << np.uint64(bits)) | (x >> np.uint64(64 - bits))


@kernel
def _next_word(stream: RandomStream) -> np.uint64:
    a: np.uint64 = stream.a
    b: np.uint64 = stream.b
    c = stream.c ^ a
    d = stream.d ^ b
    word = _rotated(a + stream.d, 23) + a
    stream.a = a ^ d
    stream.b = b ^ c
    stream.c = c ^ (b << np.uint64(17))
    stream.d = _rotated(d, 45)
    return word


@kernel
def _as_fraction(word: np.uint64) -> float:
    """The word's top 53 bits, as a number from 0 to below 1."""
    return float(np.int64(word >> np.uint64(11))) * 2.0**-53


@kernel
def uniform(stream: RandomStream) -> float:
    """A uniform number from 0 to below 1."""
    return _as_fraction(_next_word(stream))


@kernel
def exponential(stream: RandomStream) -> float:
    """An exponential number with the mean 1."""
    word = _next_word(stream)
    layer = int(np.int64(word & np.uint64(_LAYERS - 1)))
    x: float = _as_fraction(word) * _WIDTHS[layer]
    return x if x < _WIDTHS[layer + 1] else _outside_the_core(stream, layer, x)


@native
def _outside_the_core(stream: RandomStream, layer: int, x: float) -> float:
    """The point is in the tail, or in a wedge that the density cuts. If rejected, any exact draw will do."""
    if layer > 0:
        low = math.exp(-_WIDTHS[layer])
        high = math.exp(-_WIDTHS[layer + 1])
        if low + uniform(stream) * (high - low) < math.exp(-x):
            return x
    return (0.0 if layer > 0 else _TAIL) - math.log(1 - uniform(stream))


@kernel
def _normal(stream: RandomStream) -> float:
    """A standard normal number, whose size is drawn by rejection from the exponential distribution."""
    while True:
        size = exponential(stream)
        if 2 * exponential(stream) > (size - 1) ** 2:
            return math.copysign(size, uniform(stream) - 0.5)


@native
def gamma(stream: RandomStream, shape: float) -> float:
    """A gamma number with the scale 1. Below a shape of 1, it is Gamma(shape + 1)·U^(1/shape)."""
    d = (shape if shape >= 1 else shape + 1) - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        z = _normal(stream)
        v = (1 + c * z) ** 3
        u = 1 - uniform(stream)
        if v > 0 and (u < 1 - 0.0331 * z**4 or math.log(u) < z * z / 2 + d * (1 - v + math.log(v))):
            return d * v if shape >= 1 else d * v * math.exp(-exponential(stream) / shape)


@kernel
def _by_inversion(u: float, first: float, slope: float, level: float) -> float:
    """The quantile u of a count with P(0) = `first` and P(k)/P(k − 1) = level + slope/k."""
    k = 0.0
    probability = first
    while u >= probability > 0:
        u -= probability
        k += 1
        probability *= level + slope / k
    return k


@kernel
def _log1p(x: float) -> float:
    """log(1 + x). The series is right to the last digit, and several times as fast as the C library."""
    if abs(x) < 2e-3:
        return x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x * (1 / 6))))))
    return math.log1p(x)


@native
def _log_factorial(k: float, about: float) -> float:
    """log(k!) − k·log(about) + about. Stirling's series for a large k spares huge terms from cancelling."""
    if k < len(_LOG_FACTORIALS):
        return float(_LOG_FACTORIALS[int(k)]) - k * math.log(about) + about
    tail = (1 / 12 - (1 / 360 - 1 / (1260 * k * k)) / (k * k)) / k
    return k * _log1p((k - about) / about) - (k - about) + 0.5 * math.log(2 * math.pi * k) + tail


@native
def poisson(stream: RandomStream, mean: float) -> float:
    """A Poisson count. For a large mean, this is Hörmann's algorithm PTRS, with his constants."""
    if mean < _SMALL_MEAN:
        return _by_inversion(uniform(stream), math.exp(-mean), mean, 0.0)
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = 0.02483 * b - 0.059
    always_accepted = 0.9277 - 3.6224 / (b - 2)
    while True:
        u = uniform(stream) - 0.5
        v = 1 - uniform(stream)
        edge = 0.5 - abs(u)
        k = float(np.floor((2 * a / edge + b) * u + mean + 0.43))
        if (edge >= 0.07) & (v <= always_accepted):
            return k
        scale = 1.1239 + 1.1328 / (b - 3.4)
        if k >= 0 and math.log(v * scale / (a / edge**2 + b)) <= -_log_factorial(k, mean):
            return k


@native
def binomial(stream: RandomStream, n: float, probability: float) -> float:
    """The number of successes in n trials."""
    if not (n > 0 and 0 < probability < 1):
        return n if n > 0 and probability >= 1 else 0.0
    p = min(probability, 1 - probability)
    k = _small_binomial(stream, n, p) if n * p < _SMALL_MEAN else _large_binomial(stream, n, p)
    return k if p == probability else n - k


@kernel
def _small_binomial(stream: RandomStream, n: float, p: float) -> float:
    u = uniform(stream)
    if u < 1 - n * p:  # P(0) is at least this, which spares most rare flows a logarithm.
        return 0.0
    odds = p / (1 - p)
    return min(_by_inversion(u, math.exp(n * _log1p(-p)), (n + 1) * odds, -odds), n)


@kernel
def _large_binomial(stream: RandomStream, n: float, p: float) -> float:
    """Hörmann's algorithm BTRS, with his constants."""
    mean = n * p
    sd = math.sqrt(mean * (1 - p))
    b = 1.15 + 2.53 * sd
    a = 0.0248 * b + 0.01 * p - 0.0873
    while True:
        u = uniform(stream) - 0.5
        v = 1 - uniform(stream)
        edge = 0.5 - abs(u)
        k = float(np.floor((2 * a / edge + b) * u + mean + 0.5))
        if not 0 <= k <= n:
            continue
        # The first test is v ≤ 0.92 − 4.2/b. Like the height, it is written to spare a division.
        if (edge >= 0.07) & (v * b <= 0.92 * b - 4.2):
            return k
        height = v * (2.83 * b + 5.1) * sd * edge**2 / (b * (a + b * edge**2))
        if _is_under_binomial(height, k, n, p):
            return k


@kernel
def _is_under_binomial(height: float, k: float, n: float, p: float) -> bool:
    """Whether height ≤ P(k)/P(mode). The normal curve mostly settles it, as in Hörmann's algorithm BTRD."""
    mean = n * p
    mode = float(np.floor(mean + p))
    distance = abs(k - mode)
    precision = 1 / (mean * (1 - p))
    normal = -(distance**2) * precision / 2
    error = distance * precision * (((distance * (1 / 3) + 0.625) * distance + 1 / 6) * precision + 0.5)
    log_height = math.log(height)
    if (distance + 1) * precision < 0.5 and abs(log_height - normal) > error:
        return log_height < normal
    rest = n * (1 - p)
    peak = _log_factorial(mode, mean) + _log_factorial(n - mode, rest)
    return log_height <= peak - _log_factorial(k, mean) - _log_factorial(n - k, rest)


@native
def hypergeometric(stream: RandomStream, drawn: float, marked: float, total: float) -> float:
    """How many marked members are among those drawn from a total without replacement.

    Each member is picked independently. If that picks too many, the draw is made among those picked. If it
    picks too few, they are kept, and the rest are drawn from the others. All members are treated alike, so
    this is exact, and each round leaves about the square root of the last one's error.
    """
    found = 0.0
    while 0 < drawn < total and 0 < marked < total:
        if drawn == 1 or marked == 1:
            return found + (uniform(stream) * total < drawn * marked)
        picked_marked = binomial(stream, marked, drawn / total)
        picked = picked_marked + binomial(stream, total - marked, drawn / total)
        if picked > drawn:
            marked = picked_marked
            total = picked
        else:
            found += picked_marked
            drawn -= picked
            marked -= picked_marked
            total -= picked
    return found + min(drawn, marked)

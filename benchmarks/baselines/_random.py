"""Random numbers for Numba kernels.

The generator is Blackman and Vigna's xoshiro256++, seeded by SplitMix64. Its state is a tuple
that every draw takes and returns, so that it stays in registers.
"""

import math

import numpy as np
from numba import float64, int64, njit, uint64

# Inlined by LLVM, and without Python's check for division by zero.
inline = njit(forceinline=True, error_model="numpy")
kernel = njit(error_model="numpy")
parallel = njit(parallel=True, error_model="numpy")

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inline
def _splitmix(z):
    z = (z ^ (z >> uint64(30))) * uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> uint64(27))) * uint64(0x94D049BB133111EB)
    return z ^ (z >> uint64(31))


@inline
def stream(seed, replication):
    """The generator of one replication, which is the same for every candidate."""
    z = _splitmix(uint64(seed) + _GOLDEN) + uint64(4 * replication) * _GOLDEN
    return (
        _splitmix(z + _GOLDEN),
        _splitmix(z + uint64(2) * _GOLDEN),
        _splitmix(z + uint64(3) * _GOLDEN),
        _splitmix(z + uint64(4) * _GOLDEN),
    )


@inline
def _rotate(x, k):
    return (x << uint64(k)) | (x >> uint64(64 - k))


@inline
def bits(rng):
    """64 random bits."""
    a, b, c, d = rng
    word = _rotate(a + d, 23) + a
    c, d = c ^ a, d ^ b
    return (a ^ d, b ^ c, c ^ (b << uint64(17)), _rotate(d, 45)), word


@inline
def halves(word):
    return word >> uint64(32), word & uint64(0xFFFFFFFF)


@inline
def uniform(rng):
    """Uniform on [0, 1)."""
    rng, word = bits(rng)
    return rng, float64(int64(word >> uint64(11))) * 2.0**-53


@inline
def uniform_pair(rng):
    """Two uniforms on (0, 1) from one word, with 32 bits each."""
    rng, word = bits(rng)
    high, low = halves(word)
    return rng, (int64(high) + 0.5) * 2.0**-32, (int64(low) + 0.5) * 2.0**-32


def _ziggurat_edges(tail: float) -> np.ndarray:
    """Right edges of 256 layers of equal area under exp(-x), from the base up."""
    area = (tail + 1) * math.exp(-tail)
    edges = [tail + 1, tail]
    while len(edges) < 256:
        edges.append(-math.log(math.exp(-edges[-1]) + area / edges[-1]))
    return np.array([*edges, 0.0])


_TAIL = 7.69711747013104972
_EDGES = _ziggurat_edges(_TAIL)
_HEIGHTS = np.exp(-_EDGES)


@inline
def exponential(rng):
    """Exponential with mean 1, by Marsaglia and Tsang's ziggurat."""
    offset = 0.0
    while True:
        rng, word = bits(rng)
        layer = word & uint64(255)
        above = layer + uint64(1)
        x = float64(int64(word >> uint64(11))) * 2.0**-53 * _EDGES[layer]
        if x < _EDGES[above]:
            break
        if layer == 0:
            offset += _TAIL
        else:
            rng, u = uniform(rng)
            if _HEIGHTS[layer] + u * (_HEIGHTS[above] - _HEIGHTS[layer]) < math.exp(-x):
                break
    return rng, offset + x


@inline
def normal(rng):
    """Standard normal, by Marsaglia's polar method with the radius from the ziggurat."""
    while True:
        rng, u, v = uniform_pair(rng)
        x, y = 2 * u - 1, 2 * v - 1
        square = x * x + y * y
        if square < 1:
            break
    rng, e = exponential(rng)
    return rng, x * math.sqrt(2 * e / square)


@kernel
def _gamma_by_rejection(rng, shape):
    """Marsaglia and Tsang's method, which takes any shape."""
    factor = 1.0
    if shape < 1:
        rng, e = exponential(rng)
        factor = math.exp(-e / shape)
        shape += 1
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        rng, e = exponential(rng)
        rng, angle, u = uniform_pair(rng)
        x = math.sqrt(2 * e) * math.cos(2 * math.pi * angle)
        v = (1 + c * x) ** 3
        if v > 0 and (u < 1 - 0.0331 * x**4 or math.log(u) < x * x / 2 + d * (1 - v + math.log(v))):
            return rng, factor * d * v


@inline
def gamma(rng, shape):
    """Gamma with scale 1. A small whole shape takes one logarithm of a product of uniforms."""
    phases = int64(shape)
    if phases != shape or phases > 24:
        return _gamma_by_rejection(rng, shape)
    product = 1.0
    for _ in range(phases >> 1):
        rng, u, v = uniform_pair(rng)
        product *= u * v
    if phases & 1:
        rng, u, _v = uniform_pair(rng)
        product *= u
    return rng, -math.log(product)

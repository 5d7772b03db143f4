"""Random streams: xoshiro256++, one at a time or 16 in a vector, and the keys that seed them."""

import math

import numpy as np

from thetasweep.kernels.native.jit import inline
from thetasweep.kernels.native.vectors import Vector, as_float, as_word, load, store

U = np.uint64
GOLDEN = U(0x9E3779B97F4A7C15)
_ONE = U(0x3FF0000000000000)  # the bits of 1.0
_MANTISSA = U(0x000FFFFFFFFFFFFF)
_ROOT_HALF = U(0x3FE6A09E667F3BCD)  # the bits of sqrt(1/2)
_TWO_52 = U(0x4330000000000000)  # the bits of 2^52
_LOG_2 = math.log(2.0)


@inline
def mix(word: np.uint64) -> np.uint64:
    """SplitMix64's finaliser: a bijection in which every bit depends on every other."""
    word = (word ^ (word >> U(30))) * U(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> U(27))) * U(0x94D049BB133111EB)
    return word ^ (word >> U(31))


@inline
def seed_word(key: np.ndarray, index: int) -> np.uint64:
    """One of the words of generator state that a realisation's 128-bit key expands to."""
    return mix(mix(key[0] + GOLDEN * U(index)) ^ key[1])


@inline
def advance(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, ...]:
    """One step of xoshiro256++, on words or vectors of them: its output, then its new state."""
    total = a + d
    output = ((total << U(23)) | (total >> U(41))) + a
    c, d = c ^ a, d ^ b
    return output, a ^ d, b ^ c, c ^ (b << U(17)), (d << U(45)) | (d >> U(19))


@inline
def advance_32(a: Vector, b: Vector, c: Vector, d: Vector) -> tuple[Vector, ...]:
    """The same for xoshiro128++, on 32-bit words, whose state takes half the registers."""
    total = a + d
    output = ((total << 7) | (total >> 25)) + a
    c, d = c ^ a, d ^ b
    return output, a ^ d, b ^ c, c ^ (b << 9), (d << 11) | (d >> 21)


@inline
def load_state(rows: np.ndarray) -> tuple[Vector, ...]:
    """That of 16 streams, from four rows."""
    return load(rows, (0, 0)), load(rows, (1, 0)), load(rows, (2, 0)), load(rows, (3, 0))


@inline
def store_state(rows: np.ndarray, words: tuple[Vector, ...]) -> None:
    store(rows, (0, 0), words[0])
    store(rows, (1, 0), words[1])
    store(rows, (2, 0), words[2])
    store(rows, (3, 0), words[3])


@inline
def to_uniform(word: Vector) -> Vector:
    """The middle of one of 2^52 equal parts of (0, 1), so never 0 or 1. It is not rounded."""
    return as_float((word >> U(12)) | _ONE) - (1.0 - 2.0**-53)


@inline
def is_odd(word: Vector) -> Vector:
    """A fair coin, from a bit that `to_uniform` leaves out."""
    return word & U(1) != U(0)


@inline
def minus_log(u: Vector) -> Vector:
    """-log(u) for 0 < u < 1, to a few units in the last place, with no branch or table.

    With u = m 2^e and m within a factor sqrt(2) of 1, log(m) = 2 atanh(s) for s = (m-1)/(m+1).
    Then s^2 < 0.03, and the first term that the series leaves out is below 2^-55.
    """
    shifted = as_word(u) + (_ONE - _ROOT_HALF)
    exponent = as_float((shifted >> U(52)) | _TWO_52) - (2.0**52 + 1023.0)
    m = as_float((shifted & _MANTISSA) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    z = s * s
    z2 = z * z
    z4 = z2 * z2
    early = (2.0 + z * (2 / 3)) + z2 * (2 / 5 + z * (2 / 7))
    late = (2 / 9 + z * (2 / 11)) + z2 * (2 / 13 + z * (2 / 15)) + z4 * (2 / 17 + z * (2 / 19))
    return exponent * -_LOG_2 - s * (early + z4 * late)


@inline
def uniform(stream: np.ndarray) -> float:
    """The next number of a single stream, whose state is four words."""
    output, stream[0], stream[1], stream[2], stream[3] = advance(
        stream[0], stream[1], stream[2], stream[3]
    )
    return to_uniform(output)

"""exp, cis and log, where the processor's library has no vector version."""

import math

import numpy as np

from sc_droplasso._kernels.jit import inlined
from sc_droplasso._kernels.lanes import Lanes, is_float32, larger, nearest_whole

# Taylor coefficients of sin(pi x) / x and cos(pi x) in x^2, and of exp(x) - 1, highest first.
_SINE = tuple((-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10, -1, -1))
_COSINE = tuple((-1) ** k * math.pi ** (2 * k) / math.factorial(2 * k) for k in range(10, -1, -1))
_EXPONENTIAL = tuple(1 / math.factorial(k) for k in range(11, 0, -1))
_ONLY_FLOAT64_NEEDS = 4  # The first coefficients of each


@inlined
def cis_minus_one(turns: Lanes) -> tuple[Lanes, Lanes]:
    """Return exp(2 pi i turns) - 1. Leaving out the 1 keeps the digits of small angles."""
    x = turns - nearest_whole(turns)
    square = x * x
    sine = cosine = x - x
    for k in range(len(_SINE)):
        if k >= _ONLY_FLOAT64_NEEDS or not is_float32(x):
            sine = sine * square + _SINE[k]
            cosine = cosine * square + _COSINE[k]
    sine = sine * x
    return -2.0 * sine * sine, 2.0 * sine * cosine


@inlined
def decay(x: Lanes) -> Lanes:
    """Return exp(x) for x <= 0, to the precision's absolute error, by doubling exp(x / 32) - 1."""
    small = larger(x, -32.0) * (1 / 32)
    loss = x - x
    for k in range(len(_EXPONENTIAL)):
        if k >= _ONLY_FLOAT64_NEEDS or not is_float32(x):
            loss = (loss + _EXPONENTIAL[k]) * small
    for _ in range(5):
        loss = loss * (loss + 2.0)
    return loss + 1.0


@inlined
def logarithm(x: np.float32) -> np.float32:
    """Return log(x) for x >= 1, from its exponent and the series of artanh. A loop over this is vectorised."""
    bits = np.float32(x).view(np.int32)
    mantissa = np.int32(bits & 0x007FFFFF | 0x3F800000).view(np.float32)
    ratio = (mantissa - np.float32(1)) / (mantissa + np.float32(1))
    series = np.float32(0)
    for order in range(13, 0, -2):
        series = series * ratio * ratio + np.float32(2 / order)
    return np.float32(np.int32((bits >> 23) - 127)) * np.float32(math.log(2)) + series * ratio


@inlined
def times(real: Lanes, imag: Lanes, by_real: Lanes, by_imag: Lanes) -> tuple[Lanes, Lanes]:
    """Multiply complex numbers."""
    return real * by_real - imag * by_imag, real * by_imag + imag * by_real

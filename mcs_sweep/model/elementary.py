"""exp and log for kernels, to about 14 digits. A loop that called the C library for them would not vectorise."""

import math

import numpy as np

from mcs_sweep.compiled import inlined

# Adding this to a small number rounds it, and leaves that integer in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(11, -1, -1))
_ATANH_SERIES = tuple(1 / n for n in range(19, 0, -2))
_LOG_2, _ROOT_HALF_BITS = math.log(2), int(np.float64(math.sqrt(0.5)).view(np.int64))


@inlined
def even_and_odd(coefficients: tuple[float, ...], x: float) -> tuple[float, float]:
    """The two parts of a polynomial of odd degree, highest power first. The processor works on them side by side.

    The length of a tuple is known to the compiler, which must unroll this loop to vectorise the one around it.
    """
    even = odd = 0.0
    for n in range(0, len(coefficients), 2):
        odd, even = odd * (x * x) + coefficients[n], even * (x * x) + coefficients[n + 1]
    return even, x * odd


@inlined
def exp(x: float, least: float) -> float:
    """For x ≤ 0. It is zero where x is below `least`, which must be above −708."""
    shifted = x * (1 / _LOG_2) + _ROUNDER
    cosh, sinh = even_and_odd(_EXP_SERIES, x - (shifted - _ROUNDER) * _LOG_2)
    power = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return 0.0 if x < least else (cosh + sinh) * power


@inlined
def small_tanh(x: float) -> float:
    """For |x| below 1/3."""
    cosh, sinh = even_and_odd(_EXP_SERIES, x)
    return sinh / cosh


@inlined
def log(x: float) -> float:
    """NaN unless x is positive and finite. It must not be subnormal."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    near_one = np.int64(bits - (exponent << 52)).view(np.float64)
    ratio = (near_one - 1) / (near_one + 1)
    even, odd = even_and_odd(_ATANH_SERIES, ratio * ratio)
    return np.int32(exponent) * _LOG_2 + 2 * ratio * (even + odd) if (x > 0) & (x < math.inf) else math.nan

"""exp and log for kernels, to about 14 digits. A loop that called the C library for them would not vectorise.

Both split off a power of two, by working on the bits of the float, and sum a series for the small number that is left.
"""

import math

import numpy as np

from mcs_sweep.compilation.kernels import inlined

# A float64 has this many bits of mantissa. Above them stands its exponent, plus this bias.
_MANTISSA_BITS = 52
_EXPONENT_BIAS = 1023
# Adding this to a small number rounds it, and leaves that integer in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**_MANTISSA_BITS
_LOG_2 = math.log(2)
_BITS_OF_ROOT_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# Taylor coefficients, highest power first: of exp(x), and of atanh(x)/x as a function of x².
_EXP_SERIES = tuple(1 / math.factorial(n) for n in range(11, -1, -1))
_ATANH_SERIES = tuple(1 / n for n in range(19, 0, -2))


@inlined
def even_and_odd(coefficients: tuple[float, ...], x: float) -> tuple[float, float]:
    """Evaluate the even and the odd part of a polynomial of odd degree, whose highest power comes first.

    The processor works on the two parts side by side. The coefficients are a tuple because the compiler then knows
    their number: it must unroll this loop to vectorise the one around it.
    """
    square = x * x
    even = odd = 0.0
    for n in range(0, len(coefficients), 2):
        odd = odd * square + coefficients[n]
        even = even * square + coefficients[n + 1]
    return even, x * odd


@inlined
def exp(x: float, least: float) -> float:
    """exp(x) for x ≤ 0. The result is zero where x is below `least`, which must be above −708."""
    # exp(x) = 2ⁿ exp(remainder), where n is the whole number nearest to x/log(2).
    shifted = x * (1 / _LOG_2) + _ROUNDER
    remainder = x - (shifted - _ROUNDER) * _LOG_2
    cosh, sinh = even_and_odd(_EXP_SERIES, remainder)
    exponent_bits = np.float64(shifted).view(np.int64) + _EXPONENT_BIAS
    power_of_two = np.int64(exponent_bits << _MANTISSA_BITS).view(np.float64)
    return 0.0 if x < least else (cosh + sinh) * power_of_two


@inlined
def small_tanh(x: float) -> float:
    """tanh(x) for |x| below 1/3."""
    cosh, sinh = even_and_odd(_EXP_SERIES, x)
    return sinh / cosh


@inlined
def log(x: float) -> float:
    """log(x), or NaN unless x is positive and finite. x must not be subnormal."""
    # x = 2ⁿ · near_one, where near_one lies between √½ and √2.
    bits = np.float64(x).view(np.int64)
    n = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    near_one = np.int64(bits - (n << _MANTISSA_BITS)).view(np.float64)
    # log(near_one) = 2 atanh(ratio).
    ratio = (near_one - 1) / (near_one + 1)
    even, odd = even_and_odd(_ATANH_SERIES, ratio * ratio)
    is_defined = (x > 0) & (x < math.inf)
    return np.int32(n) * _LOG_2 + 2 * ratio * (even + odd) if is_defined else math.nan

"""How parameters and their values are written in figures and pages."""

import math
from collections.abc import Mapping, Sequence

import xarray as xr

from mcs_sweep.model.classes import UNIMPORTABLE

_SYMBOLS = {"rho": "ρ", "alpha": "α", "delta": "Δ", "size": "M", "rank": "R", "aspect": "M/P", "rank_ratio": "r"}
_MEANINGS = {
    "alpha": "measurements per unknown",
    "rho": "share of non-zero entries",
    "delta": "noise variance",
    "aspect": "aspect ratio",
    "rank_ratio": "rank over the shorter side",
}
_PUBLISHED = {
    "memory": "P-BiG-AMP",
    "paper": "P-BiG-AMP (Algorithm 1)",
    "gamp-rie": "GAMP-RIE",
    "nuclear": "nuclear norm",
    "gauss-newton": "Gauss-Newton (GNMR)",
    "scaled-gradient": "ScaledGD",
    "sparse-power": "SPF",
    "belief-propagation": "BP",
    "rank-one-amp": "rank-one AMP",
    "memory+gamp-rie": "P-BiG-AMP, then GAMP-RIE",
    "memory+least-squares": "P-BiG-AMP, then least squares",
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def symbol(name: str) -> str:
    """Write a parameter's name with its symbol, such as "assumed ρ" for `assumed_rho`."""
    if name in _SYMBOLS:
        return _SYMBOLS[name]
    return " ".join(_SYMBOLS.get(word, word) for word in name.split("_"))


def axis_title(name: str) -> str:
    """Write the title of an axis, such as "noise variance, Δ"."""
    return f"{_MEANINGS.get(name, name)}, {symbol(name)}" if name in _SYMBOLS else symbol(name)


def written(value: object, among: Sequence[object] = ()) -> str:
    """Write a value in the same notation as the others of its axis: all are powers of ten if one needs to be."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, float) or not math.isfinite(value):
        return str(value).removeprefix(UNIMPORTABLE)

    numbers = {value, *(other for other in among if isinstance(other, float))}
    digits = _digits(value, numbers)
    needs_powers = any(0 < abs(number) < 1e-3 or abs(number) >= 1e6 for number in numbers)
    if value == 0 or not needs_powers:
        return f"{_rounded(value, digits):.10g}"

    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    factor = f"{float(mantissa):.10g}"
    if int(exponent) == 0:
        return factor
    power = power_of_ten(int(exponent))
    return power if factor == "1" else f"{factor}×{power}"


def power_of_ten(exponent: int) -> str:
    """Such as "10⁻⁶"."""
    return "10" + str(exponent).translate(_SUPERSCRIPTS)


def _digits(value: float, numbers: set[float]) -> int:
    """How many digits to show. A long value, as on a logarithmic axis, gets just enough to tell all `numbers` apart."""
    is_long = _rounded(value, 6) != value
    if is_long and len(numbers) > 1:
        for digits in range(3, 10):
            if len({_rounded(number, digits) for number in numbers}) == len(numbers):
                return digits
    return 10


def _rounded(value: float, digits: int) -> float:
    """Round to a number of significant digits."""
    return float(f"{value:.{digits}g}")


def value_name(name: str, value: object, among: Sequence[object] = ()) -> str:
    """Write the value of a parameter, as `written` does. A built-in solver goes by its published name."""
    return _PUBLISHED.get(str(value), written(value)) if name == "solver" else written(value, among)


def describe(values: Mapping[str, object], within: xr.Dataset | None = None) -> str:
    """Write parameters as in "ρ = 0.6, M = 200". `within` holds the axes that the values are taken from."""
    pieces = []
    for name, value in values.items():
        axis = within[name].values.tolist() if within is not None and name in within.dims else []
        pieces.append(f"{symbol(name)} = {value_name(name, value, axis)}")
    return ", ".join(pieces)

"""How parameters and their values are written in figures and pages."""

import math
from collections.abc import Mapping, Sequence

import xarray as xr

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
}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def symbol(name: str) -> str:
    return _SYMBOLS.get(name) or " ".join(_SYMBOLS.get(word, word) for word in name.split("_"))


def axis_title(name: str) -> str:
    """Such as "noise variance, Δ"."""
    return f"{_MEANINGS.get(name, name)}, {symbol(name)}" if name in _SYMBOLS else symbol(name)


def written(value: object, among: Sequence[object] = ()) -> str:
    """A value, in the same notation as the others of its axis: all are powers of ten if one needs to be."""
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, float) or not math.isfinite(value):
        return str(value).removeprefix("__main__:")
    numbers = {value, *(other for other in among if isinstance(other, float))}
    digits = 10
    if len(numbers) > 1 and float(f"{value:.6g}") != value:  # as on a logarithmic axis
        digits = next((n for n in range(3, 10) if len({f"{x:.{n}g}" for x in numbers}) == len(numbers)), 10)
    if value == 0 or not any(0 < abs(number) < 1e-3 or abs(number) >= 1e6 for number in numbers):
        return f"{float(f'{value:.{digits}g}'):.10g}"
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    factor = f"{float(mantissa):.10g}"
    if int(exponent) == 0:
        return factor
    return ("" if factor == "1" else f"{factor}×") + "10" + str(int(exponent)).translate(_SUPERSCRIPTS)


def value_name(name: str, value: object, among: Sequence[object] = ()) -> str:
    """As `written`, but a built-in solver goes by its published name."""
    return _PUBLISHED.get(str(value), written(value)) if name == "solver" else written(value, among)


def describe(values: Mapping[str, object], within: xr.Dataset | None = None) -> str:
    """Such as "ρ = 0.6, M = 200". `within` holds the axes that the values are taken from."""
    axes = {} if within is None else {name: within[name].values.tolist() for name in values if name in within.dims}
    return ", ".join(f"{symbol(n)} = {value_name(n, value, axes.get(n, ()))}" for n, value in values.items())

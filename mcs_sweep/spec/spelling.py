"""Keys and names as people spell them."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from mcs_sweep.errors import InputError

# Other words for the same thing, each in the form that `folded` gives. One is read only where its meaning is allowed.
_SYNONYMS = {
    "rho": "ρ ϱ",
    "alpha": "α",
    "delta": "δ noisevariance noisevar",
    "aspect": "aspectratio",
    "se": "theory stateevolution",
    "amp": "solver pbigamp",
    "model": "fixed",
    "grid": "axes sweep",
    "method": "algorithm",
    "solver": "algorithm solvers",
    "max_iterations": "maxiter maxiters maxit maxiteration",
    "tolerance": "tol",
    "start": "from begin first min",
    "stop": "to end last max",
    "count": "num n points",
    "step": "by stepsize",
    "bernoulli-gauss": "gaussbernoulli gaussianbernoulli bernoulligaussian bg spikeandslab spikeslab sparsegaussian",
    "gaussian": "gauss normal awgn",
    "mixture": "gaussianmixture gmm",
    "sign": "onebit 1bit",
    "abs": "absolute magnitude modulus",
    "quantized": "quantised quantizer quantiser",
    "nuclear": "nuclearnorm",
    "gamp-rie": "rie amprie",
    "gauss-newton": "gn gnmr",
    "scaled-gradient": "scaledgd scaledgradientdescent",
    "sparse-power": "spf sparsepowerfactorization sparsepowerfactorisation",
    "rank-one": "rank1",
    "entries": "completion matrixcompletion",
}
# Words for something near a key but not the same, or not surely so, which must not be read as it.
_RELATIVES = {
    "size": ("m n rows dimension", "The number of rows, M, is called size."),
    "aspect": ("p columns", "The number of columns, P, follows from size and aspect, which is M/P."),
    "rank": ("r", "The rank, R, is called rank."),
    "alpha": ("l measurements rate", "The number of measurements, L, follows from alpha, which is L/(R(M+P))."),
    "delta": ("sigma σ sigma2 noise snr variance", "The noise is set by its variance, delta: the square of sigma."),
    "rho": ("sparsity density k", "The share of non-zero entries is called rho."),
    "seed": (
        "seeds trials instances runs repeats samples",
        "For 100 instances, write seed = { count = 100 } in [grid].",
    ),
    "starts": ("restarts nstarts", "The most starts for one instance, the first included, is called starts."),
    "max_iterations": ("iterations iters niter steps", "The most iterations of one start is called max_iterations."),
}
MOST_KEYS, _MOST_LISTED = 2000, 8


def brief(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def folded(word: object) -> str:
    return re.sub(r"[-_\s\u2010-\u2015]", "", str(word)).lower()


def spelled_as(word: object, known: Iterable[str]) -> str | None:
    """The known word that this one is, but for letter case and separators, or as its synonym."""
    names, plain = list(known), folded(word)
    if word in names:
        return str(word)
    same = [name for name in names if folded(name) == plain]
    found = same or [name for name in names if plain in _SYNONYMS.get(name, "").split()]
    return found[0] if len(found) == 1 else None


def respelled(table: Mapping[Any, Any], known: Iterable[str], where: str) -> dict[Any, Any]:
    """The table with its keys in their clean spelling. Unknown ones stay as they are."""
    if len(table) > MOST_KEYS:
        raise InputError(f"There are {len(table):,} keys in {where}, far more than it can take. Check what was given.")
    names, typed = list(known), dict[Any, Any]()
    for key in table:
        if typed.setdefault(name := spelled_as(key, names) or key, key) != key:
            raise InputError(f"{name} stands twice in {where}, as {brief(typed[name])} and {brief(key)}. Keep one.")
    return {name: table[key] for name, key in typed.items()}


def refuse_unknown(keys: Iterable[object], known: Iterable[str], where: str) -> None:
    """Refuse the first key that is not known, with the likely one."""
    names = list(known)
    for key in keys:
        if key not in names:
            raise InputError(f"Unknown key {brief(key)} in {where}. {_advice(folded(key)[:100], names)}")


def _advice(plain: str, names: list[str]) -> str:
    for name, (words, advice) in _RELATIVES.items():
        if name in names and plain in words.split():
            return advice
    by_folded = {folded(name): name for name in names}
    if close := get_close_matches(plain, by_folded, n=1):
        return f"Did you mean {by_folded[close[0]]!r}?"
    if len(names) <= _MOST_LISTED:
        return f"The keys are: {', '.join(names)}."
    return f"The usual keys are {', '.join(names[:_MOST_LISTED])}; the manual has them all."

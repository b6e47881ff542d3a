"""Matching the keys and names that a user typed to the known ones, and refusing the rest."""

import re
from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

from mcs_sweep.errors import InputError

# For each name, other words for the same thing, in the form that `folded` gives.
# A synonym is read only in a place where its name is allowed.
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
    "belief-propagation": "bp gabp",
    "rank-one": "rank1",
    "entries": "completion matrixcompletion",
}
# Words for something near a key, but not surely the same. They are refused, with a hint: {key: (words, hint)}.
_NEAR_MISSES = {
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
_MAX_KEYS_IN_TABLE = 2000
_MAX_KEYS_IN_HINT = 8


def brief(value: object) -> str:
    """A user's value, cut short enough for a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def folded(word: object) -> str:
    """The word in lower case, without spaces, underscores or dashes."""
    return re.sub(r"[-_\s\u2010-\u2015]", "", str(word)).lower()


def spelled_as(word: object, known: Iterable[str]) -> str | None:
    """The one known name that the word means, or None. Letter case and separators do not matter, and synonyms count."""
    names = list(known)
    if word in names:
        return str(word)
    plain = folded(word)
    matches = [name for name in names if folded(name) == plain]
    if not matches:
        matches = [name for name in names if plain in _SYNONYMS.get(name, "").split()]
    return matches[0] if len(matches) == 1 else None


def respelled(table: Mapping[Any, Any], known: Iterable[str], where: str) -> dict[Any, Any]:
    """The table with its keys in their clean spelling. Unknown keys stay as they are."""
    if len(table) > _MAX_KEYS_IN_TABLE:
        raise InputError(f"There are {len(table):,} keys in {where}, far more than it can take. Check what was given.")
    names = list(known)
    typed_as: dict[Any, Any] = {}
    for key in table:
        name = spelled_as(key, names) or key
        if name in typed_as:
            raise InputError(f"{name} stands twice in {where}, as {brief(typed_as[name])} and {brief(key)}. Keep one.")
        typed_as[name] = key
    return {name: table[key] for name, key in typed_as.items()}


def refuse_unknown(keys: Iterable[object], known: Iterable[str], where: str) -> None:
    """Refuse the first key that is not known, with a hint at the one that was meant."""
    names = list(known)
    for key in keys:
        if key not in names:
            raise InputError(f"Unknown key {brief(key)} in {where}. {_hint(key, names)}")


def _hint(key: object, names: list[str]) -> str:
    """A sentence that leads from an unknown key to the known names."""
    plain = folded(key)[:100]  # comparing long words is slow
    for name, (words, hint) in _NEAR_MISSES.items():
        if name in names and plain in words.split():
            return hint

    by_folded = {folded(name): name for name in names}
    closest = get_close_matches(plain, by_folded, n=1)
    if closest:
        return f"Did you mean {by_folded[closest[0]]!r}?"
    if len(names) <= _MAX_KEYS_IN_HINT:
        return f"The keys are: {', '.join(names)}."
    return f"The usual keys are {', '.join(names[:_MAX_KEYS_IN_HINT])}; the manual has them all."

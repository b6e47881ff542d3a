"""Every variable of a sweep as the report shows it: in words, and with one value for all the seeds of a point."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcs_sweep.analysis.selection import has_rank_ratio, is_averaged, outcomes
from mcs_sweep.analysis.wording import written
from mcs_sweep.store.schema import DECLARED

# The diagram and the tables use the same words. Any other variable goes by its name.
WORDS = {
    "phase": "phase",
    "amp_success": "share of instances recovered",
    "amp_nmse": "solver's nMSE",
    "amp_nmse_x": "solver's nMSE of X",
    "amp_nmse_paper": "solver's nMSE as in the paper",
    "amp_status": "solver's outcome",
    "amp_cpu_seconds": "processor seconds",
    "se_nmse": "theory's nMSE, uninformed start",
    "se_nmse_informed": "theory's nMSE, informed start",
    "se_nmse_optimal": "theory's nMSE, highest free entropy",
    "se_nmse_x": "theory's nMSE of X",
    "se_nmse_least": "least nMSE of any method",
    "se_status": "theory's outcome",
    "se_estimated": "only estimated",
    "nmse_border": "nMSE that divides the phases",
    "alpha_easy": "easy above α",
    "alpha_informed": "an informed start succeeds above α",
    "alpha_it": "possible above α",
    "alpha_spinodal": "a low error exists above α",
    "alpha_onset": "the error leaves 1 at α",
    "alpha_crossover": "crossover (no transition) at α",
    "alpha_nuclear": "the nuclear norm recovers X above α",
    "alpha_easy_grid": "the easy cells begin near α",
    "alpha_it_grid": "the impossible cells end near α",
    "alpha_amp": "50% recovered at α",
    "alpha_amp_low": "50% line's interval, from",
    "alpha_amp_high": "50% line's interval, to",
    "alpha_amp_width": "width of the rise, 25% to 75%",
    "alpha_amp_limit": "50% line for large sizes",
    "shift_exponent": "exponent of its shift",
    "width_exponent": "exponent of the width",
}
_MOST_COUNTED = 12  # of the values that a text takes over the seeds


class Field(NamedTuple):
    name: str
    label: str
    scale: str  # "share", "error", "number", or "names" where the values are places in `names`
    values: xr.DataArray
    names: tuple[str, ...] = ()


def in_words(name: str) -> str:
    return WORDS.get(name) or name.removeprefix("amp_").replace("_", " ")


def shown_variables(dataset: xr.Dataset, found: xr.Dataset) -> dict[str, xr.DataArray]:
    """The store's variables and the boundaries in `found`, with NaN for what is not computed."""
    needless = ["amp_threshold", "amp_on_x"]
    if "alpha_onset" in found and found.alpha_onset.notnull().all():  # every model has exact lines
        needless += ["alpha_easy_grid", "alpha_it_grid"]
    every = {str(name): each for name, each in dataset.items()} | {n: found[n] for n in WORDS if n in found}
    return {
        name: each.where(each >= 0) if each.dtype.kind == "i" and name in DECLARED else each
        for name in dict.fromkeys([*WORDS, *every])
        if name not in needless and (each := every.get(name)) is not None
    }


def fields(dataset: xr.Dataset, found: xr.Dataset) -> list[Field]:
    variables = {name: each for name, each in shown_variables(dataset, found).items() if each.notnull().any()}
    words = {name: in_words(name) for name in variables}
    if not has_rank_ratio(dataset):
        words["alpha_nuclear"] = f"{in_words('alpha_nuclear')}, if R ≪ M"
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # cells without runs
        return [field for name, each in variables.items() for field in _over_seeds(name, words[name], each)]


def _over_seeds(name: str, label: str, values: xr.DataArray) -> Iterator[Field]:
    """An error's median, another number's mean, and how often each code or text occurs."""
    has_seeds = "seed" in values.dims
    if "flag_values" in values.attrs or name == "amp_version" or values.dtype.kind not in "biuf":
        counts = tally(values)
        if not has_seeds:
            codes = np.reshape(counts.index.get_indexer(values.values.ravel()), values.shape)
            places = values.copy(data=np.where(codes < 0, np.nan, codes))
            yield Field(name, label, "names", places, tuple(counts.word))
        for code, word in counts.word[: _MOST_COUNTED * has_seeds].items():
            runs = (values == code).sum("seed").where(values.notnull().any("seed"))
            yield Field(f"{name}={word}", f"{label}: {word}, runs", "number", runs)
    elif name == "amp_success":
        success = outcomes(values.to_dataset(name=name))
        yield Field(name, label, "share", success.mean("seed"))
        if not is_averaged(success):
            yield Field("amp_success=finished", "finished runs", "number", success.count("seed"))
    elif name in DECLARED and "nmse" in name:
        yield Field(name, label + ", median" * has_seeds, "error", values.median("seed") if has_seeds else values)
    else:
        yield Field(name, label + ", mean" * has_seeds, "number", values.mean("seed") if has_seeds else values)


def tally(values: xr.DataArray) -> pd.DataFrame:
    """By each code or text that occurs: its `word` and its `count`."""
    meanings = str(values.attrs.get("flag_meanings", "")).replace("pending", "pending_or_skipped").split()
    words = dict(zip(np.ravel(values.attrs.get("flag_values", [])), meanings, strict=False))
    counts = pd.Series(values.values.ravel()).value_counts().sort_index().to_frame()
    named = [words.get(code, "").replace("_", " ") or written(code) for code in counts.index]
    return counts.assign(word=named)

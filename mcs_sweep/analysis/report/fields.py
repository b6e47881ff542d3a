"""Every variable of a sweep as the report shows it: in words, and with one value for all the seeds of a point."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from mcs_sweep.analysis.reading.configurations import is_described
from mcs_sweep.analysis.reading.nuclear import nuclear_alphas
from mcs_sweep.analysis.reading.selection import has_rank_ratio, is_averaged, outcomes, run_variables
from mcs_sweep.analysis.reading.wording import written
from mcs_sweep.store.schema import DECLARED
from mcs_sweep.trials.spending import CostToTarget

# The diagram and the tables use the same words. Any other variable goes by its name.
WORDS = {
    "phase": "phase",
    "amp_success": "share of instances recovered",
    "amp_nmse": "solver's nMSE",
    "amp_nmse_x": "solver's nMSE of X",
    "amp_nmse_paper": "solver's nMSE as in the paper",
    "amp_threshold": "nMSE that a success is below",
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
    "nuclear_line": "the nuclear norm recovers X above α",
    "alpha_nuclear": "limit of the nuclear norm's line for large sizes",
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
_MOST_COUNTED = 12  # of the values that a code or a text takes over the seeds


class Field(NamedTuple):
    """Something by which the diagram can colour its cells."""

    name: str
    label: str
    scale: str  # "share", "error", "number", or "names" where the values are indices into `names`
    values: xr.DataArray
    names: tuple[str, ...] = ()


def in_words(name: str) -> str:
    """What the page calls a variable."""
    return WORDS.get(name) or name.removeprefix("amp_").replace("_", " ")


def shown_variables(dataset: xr.Dataset, lines: xr.Dataset) -> dict[str, xr.DataArray]:
    """The store's variables and the boundaries in `lines`, in the page's order, with NaN for what is not computed."""
    # The costs to targets have a table and a figure of their own.
    left_out = ["amp_on_x", *filter(CostToTarget.named, map(str, dataset))]
    all_lines_are_exact = "alpha_onset" in lines and lines.alpha_onset.notnull().all()
    if all_lines_are_exact:
        left_out += ["alpha_easy_grid", "alpha_it_grid"]
    if is_described(dataset) and (run_variables(dataset) or has_rank_ratio(dataset)):
        lines = lines.assign(nuclear_line=nuclear_alphas(dataset))  # as the figures draw it

    shown = {}
    for name in [*WORDS, *map(str, dataset)]:
        source = lines if name in WORDS and name in lines else dataset
        if name in source and name not in left_out:
            values = source[name]
            # An integer has no NaN. In the store's own variables, a negative one stands for that.
            shown[name] = values.where(values >= 0) if values.dtype.kind == "i" and name in DECLARED else values
    return shown


def fields(dataset: xr.Dataset, lines: xr.Dataset) -> list[Field]:
    """The fields of every variable that has any value."""
    found = []
    for name, values in shown_variables(dataset, lines).items():
        if not values.count():
            continue
        label = in_words(name)

        is_code_or_text = "flag_values" in values.attrs or name == "amp_version" or values.dtype.kind not in "biuf"
        if is_code_or_text:
            found += _code_fields(name, label, values)
        elif name == "amp_success":
            success = outcomes(dataset)
            found.append(Field(name, label, "share", success.mean("seed")))
            if not is_averaged(success):
                found.append(Field("amp_success=finished", "finished runs", "number", success.count("seed")))
        else:
            found.append(_number_field(name, label, values))
    return found


def _number_field(name: str, label: str, values: xr.DataArray) -> Field:
    """An error's median over the seeds, or another number's mean."""
    scale = "error" if name in DECLARED and "nmse" in name else "number"
    if "seed" not in values.dims:
        return Field(name, label, scale, values)
    if scale == "number":
        return Field(name, f"{label}, mean", scale, values.mean("seed"))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of cells without runs
        return Field(name, f"{label}, median", scale, values.median("seed"))


def _code_fields(name: str, label: str, values: xr.DataArray) -> list[Field]:
    """A code or a text by its word. With seeds, a field for each word counts the runs that have it."""
    words = tally(values).word
    if "seed" not in values.dims:
        indices = values.copy(data=words.index.get_indexer(values.values.ravel()).reshape(values.shape))
        return [Field(name, label, "names", indices.where(indices >= 0), tuple(words))]
    has_runs = values.count("seed") > 0
    return [
        Field(f"{name}={word}", f"{label}: {word}, runs", "number", (values == code).sum("seed").where(has_runs))
        for code, word in words.head(_MOST_COUNTED).items()
    ]


def tally(values: xr.DataArray) -> pd.DataFrame:
    """A table with a row for each code or text that occurs, and the columns `count` and `word`."""
    meanings = str(values.attrs.get("flag_meanings", "")).replace("pending", "pending_or_skipped").split()
    words = dict(zip(np.ravel(values.attrs.get("flag_values", [])), meanings, strict=False))
    table = pd.Series(values.values.ravel()).value_counts().sort_index().to_frame()
    table["word"] = [words.get(code, "").replace("_", " ") or written(code) for code in table.index]
    return table

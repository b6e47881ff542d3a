"""Notes beside a selection's results: where theory stops, and thresholds that theory rules out."""

import xarray as xr

from mcs_sweep.analysis.reading.configurations import claimed_spec, is_described, values_in_spec, values_of
from mcs_sweep.analysis.reading.models import estimated, is_slow, is_without_theory, known_model
from mcs_sweep.analysis.reading.selection import run_variables
from mcs_sweep.analysis.reading.thresholds import MIXED_ERRORS, factors_judged, mixes_errors
from mcs_sweep.model.problem import Problem
from mcs_sweep.spec.caveats import BELOW_FLOOR, Floor, met_by_chance, noise_floor, true_model
from mcs_sweep.store.migrations.theory import is_misdescribed
from mcs_sweep.theory.interface import Estimated
from mcs_sweep.trials.success import judged_error

FLOOR_NOTE = f'The threshold is {BELOW_FLOOR}, so good runs count as failures: try the threshold "theory".'
_ESTIMATES = {
    Estimated.NOTHING: [],
    Estimated.HARD_PHASE: ["The hard phase is an estimate: its lines are those of the theory for R ≪ M."],
    Estimated.EVERYTHING: ["With a known U, theory is the paper's. That is an estimate unless R ≪ M."],
}
_SYMMETRIC_ESTIMATE = "Above rank 1, the theory of rank-one measurements is an estimate unless U is Gaussian."
_INSTANCE_KEYS = ("size", "rank", "aspect")
_OLDER_THEORY = (
    "This older store holds the theory of a Gaussian operator and a known, low rank, which does not describe all of "
    "its points. Running its spec corrects that."
)


def limits_of_theory(dataset: xr.Dataset) -> list[str]:
    """Say what theory only estimates, and what may mislead in how the selection's runs are judged."""
    estimate = estimated(dataset)
    notes = list(_ESTIMATES[estimate])
    if estimate == Estimated.EVERYTHING and any(values_of(dataset, "symmetric")):
        notes = [_SYMMETRIC_ESTIMATE]
    if is_without_theory(dataset):
        notes.append("Points that no theory describes have no phase and no lines.")
    if is_described(dataset) and is_misdescribed(claimed_spec(dataset)):
        notes.append(_OLDER_THEORY)
    if not run_variables(dataset):
        return notes

    values = {name: values_of(dataset, name) for name in _INSTANCE_KEYS}
    if is_described(dataset) and "size" not in values_in_spec(dataset):
        values["size"] = [Problem.size]
    if "amp_threshold" in dataset and "amp_on_x" in dataset:
        loosest_on_factors = dataset.amp_threshold.where(~dataset.amp_on_x, 0).max()
        notes += met_by_chance(float(loosest_on_factors), "", values)
    if mixes_errors(dataset):
        notes.append(f"Note: {MIXED_ERRORS}.")
    return notes


def floor_reason(curve: xr.Dataset) -> str:
    """Explain a success curve that stays low, if its threshold is below what theory allows. Otherwise return ""."""
    has_one_rule = all(name in curve and curve[name].size == 1 for name in ("amp_threshold", "amp_on_x"))
    floor = _floor(curve) if has_one_rule else None
    if floor is None:
        return ""
    return (
        f"the threshold, {curve.amp_threshold.item():.3g}, is {BELOW_FLOOR}: theory allows no nMSE under "
        f"{floor.error:.2g} up to alpha = {floor.alpha:.4g}, so try the threshold 'theory'"
    )


def _floor(curve: xr.Dataset) -> Floor | None:
    """Theory's least error, if it is above the curve's threshold: computed if that is quick, or else as stored."""
    threshold = curve.amp_threshold.item()
    last_alpha = float(curve.alpha[-1])
    model = known_model(curve)
    if model and not is_slow(model):
        return noise_floor(true_model(model), last_alpha, threshold, bool(curve.amp_on_x))

    has_theory = "nmse_border" in curve and "se_nmse_optimal" in curve and curve.se_nmse_optimal.dims == ("alpha",)
    if not has_theory:
        return None
    least = float(curve.se_nmse_optimal.min())
    error = judged_error(least, factors_judged(curve, curve.amp_on_x).item())
    is_past_transition = least < curve.nmse_border.item()
    return Floor(error, last_alpha) if is_past_transition and threshold < error else None

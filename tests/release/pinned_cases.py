"""The computations whose results are pinned. They use the public interface alone, so any release can run them.

A solver run is cut after a few iterations, or lies far from a line, so that another processor's rounding stays small.
"""

import json
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

import mcs_sweep


@dataclass(frozen=True)
class Portable(mcs_sweep.Ensemble):
    """The same dense operator on every processor. The built-in Gaussian draws differ in their seventh digit."""

    def sample(self, rng, shape):
        return rng.standard_normal(shape)


GAUSSIAN, FAST = {"ensemble": "gaussian"}, {"ensemble": "fast"}
MANY = {"seed": {"count": 20}}  # so that some run lies near a rule's threshold
ROTATE = {"rotate": True}
MIXTURE = {"prior": "mixture", "prior_weights": [0.5, 0.5], "prior_means": [-1, 1], "prior_variances": [0, 0.1]}
LAWS = {
    "bernoulli-gauss": {},
    "gaussian-prior": {"prior": "gaussian", "rho": None},
    "rademacher": {"prior": "rademacher"},
    "mixture": MIXTURE,
    "unlike-factors": {"rho_v": 0.8, "aspect": 2},
    "sign": {"channel": "sign"},
    "abs": {"channel": "abs"},
    "quantized": {"channel": "quantized", "channel_levels": 4, "channel_step": 0.3},
    "outliers": {"channel": "outliers", "channel_share": 0.05},
    "known-u": {"known": "u"},
    "mismatched-rho": {"assumed_rho": 0.6},
    "mismatched-delta": {"assumed_delta": 0.01},
    "mismatched-channel": {"channel": "quantized", "assumed_channel": "gaussian", "assumed_delta": 0.02},
    "mismatched-known-u": {"known": "u", "assumed_rho": 0.6},
}
NOISELESS = {"delta": 1e-12}
# Each has what it changes in [model], and in [amp].
RUNS = {
    **{name: (model, {}) for name, model in LAWS.items()},
    "noiseless": (NOISELESS, {}),
    "to-rest": ({"alpha": 2.0}, {"max_iterations": 300}),
    "stop-below": (NOISELESS | {"alpha": 2.0}, {"max_iterations": 300, "threshold": 1e-2, "stop_below": 1e-3}),
    "theory-threshold": ({"alpha": 2.0}, {"max_iterations": 40, "threshold": "theory"}),
    "drawn-dense": (GAUSSIAN, {"max_iterations": 5}),
    "drawn-single-precision": (GAUSSIAN, {"precision": "single", "max_iterations": 3}),
    "drawn-lazy": (GAUSSIAN, {"operator": "lazy", "max_iterations": 8}),
    "drawn-lazy-rank-2": (GAUSSIAN | {"rank": 2}, {"operator": "lazy", "starts": 2, "max_iterations": 5}),
    "drawn-rank-one": ({"ensemble": "rank-one"}, {"max_iterations": 3}),
    "fast": (FAST | {"size": 120}, {}),
    "fast-sparse": (FAST | {"size": 200, "rho": 0.05, "alpha": 0.5}, {}),
    "fast-rank-3": (FAST | {"size": 150, "rank": 3}, {}),
    "fast-many-measurements": (FAST | {"rank": 3}, {}),
    "entries": ({"ensemble": "entries", "alpha": 4.0, "rho": 1}, {}),
    "belief-propagation": (
        {"ensemble": "entries", "ensemble_min_entries": 3, "rank": 2, "alpha": 1.5, "rho": 1, "delta": 1e-4},
        {"method": "belief-propagation"},
    ),
    "informed": ({}, {"init": "informed"}),
    "spectral": ({}, {"init": "spectral"}),
    "restarts": ({"alpha": 0.7}, {"starts": 7}),
    "restless-restarts": (NOISELESS, {"starts": 7, "select": "truth"}),
    "plain-restarts": (NOISELESS, {"starts": 7, "restless": False}),
    "fixed-step": ({}, {"step": 0.3}),
    "adaptive-damping": ({}, {"adaptive_damping": True}),
    "uncalibrated": ({}, {"calibrate": False}),
    "learn": ({"alpha": 2.0, "assumed_rho": 0.6}, {"learn": ["delta", "power", "rho"], "max_iterations": 25}),
    "give-up": ({"alpha": 0.6, "rho": 1, "size": 100}, {"give_up": True, "starts": 7, "max_iterations": 40}),
    "rank-2": ({"rank": 2}, {}),
    "conditioned": ({"rank": 2, "signal": "conditioned"}, {}),
    "assumed-rank": ({"rank": 2, "assumed_rank": 3}, {}),
    "high-rank": ({"rank": 10, "size": 30, "alpha": 1.2}, {}),
    "rotate": ({"rank": 4, "size": 60} | FAST, ROTATE | {"max_iterations": 45}),
    "very-sparse": ({"rho": 0.02, "size": 300, "alpha": 0.4} | FAST, {"max_iterations": 20}),
    "breakdown-sparse": (FAST | NOISELESS | {"rho": 0.01, "size": 700, "alpha": 1}, {"max_iterations": 30}),
    "breakdown-mismatched": ({"rho": 0.1, "assumed_rho": 0.2, "alpha": 0.8}, {"max_iterations": 110}),
    "breakdown-uncalibrated": ({"rho": 0.1, "alpha": 1}, {"calibrate": False, "max_iterations": 30}),
    "breakdown-high-rank": (FAST | {"rho": 1, "rank": 16, "size": 48, "alpha": 1.2}, {"max_iterations": 110}),
    "rotate-soft-prior": (FAST | {"rank": 2, "size": 200, "rho": 0.6, "alpha": 0.6}, ROTATE | {"max_iterations": 400}),
    "rotate-until-found": (MANY | FAST | {"rank": 4, "size": 60}, ROTATE | {"max_iterations": 30}),
    "many-starts": (NOISELESS | {"alpha": 0.5}, {"starts": 30}),
    "restless-to-rest": (NOISELESS | {"alpha": 0.9}, {"starts": 5, "max_iterations": 40}),
    "paper": ({}, {"method": "paper"}),
    "paper-rank-2": ({"rank": 2}, {"method": "paper"}),
    "nuclear": ({"size": 12, "alpha": 3.0}, {"method": "nuclear"}),
    "nuclear-to-rest": ({"size": 12, "alpha": 4.0}, {"method": "nuclear", "max_iterations": 1000}),
    "nuclear-fast": (FAST | {"rank": 2, "alpha": 2.5}, {"method": "nuclear"}),
    "rank-ratio": ({"rank_ratio": 0.25, "alpha": 1.0}, {}),
    "rank-ratio-known-u": ({"rank_ratio": 0.25, "known": "u"}, {}),
    "assumed-rank-on-x": ({"rank": 2, "assumed_rank": 2}, {"success_on": "x"}),
    "assumed-gaussian": ({"assumed_prior": "gaussian"}, {}),
    "assumed-unlike-factors": ({"rho_v": 0.8, "assumed_rho": 0.5, "prior_variance": 2}, {}),
    "nuclear-rank-2": ({"size": 12, "alpha": 3.0, "rank": 2}, {"method": "nuclear", "success_on": "x"}),
    "informed-baseline": ({"alpha": 2.0}, {"method": "scaled-gradient", "init": "informed", "informed_nmse": 0.3}),
    "rank-one-amp": ({"ensemble": "rank-one", "alpha": 2.0}, {"method": "rank-one-amp"}),
    "rank-one-amp-symmetric": (
        {"ensemble": "rank-one", "symmetric": True, "rank": 2, "alpha": 3.0},
        {"method": "rank-one-amp"},
    ),
    "gamp-rie": ({"rank": 6}, {"method": "gamp-rie", "precision": "double"}),
    **{
        f"{method}{suffix}": (model, {"method": method} | amp)
        for method in ("gauss-newton", "scaled-gradient", "sparse-power")
        for suffix, model, amp in (
            ("", {"rank": 2, "alpha": 1.5}, {"max_iterations": 4, "starts": 3}),
            ("-to-rest", {"alpha": 3.0}, {"max_iterations": 300}),
            ("-too-few-measurements", {"alpha": 0.6}, {"max_iterations": 60}),
        )
    },
}
THEORIES = LAWS | {"noiseless": NOISELESS | {"rho": 0.6}, "noisy": {"delta": 0.05}, "exact": {"delta": 0}}
THEORIES |= {"rank-ratio": {"rank_ratio": 0.25, "aspect": 2}}
POINT = {"rho": 0.6, "delta": 1e-4}
FUNCTIONS = {
    "fixed_points": ("fixed_points", POINT | {"alpha": 0.75}),
    "fixed_points-mismatched": ("fixed_points", POINT | {"alpha": 1.2, "assumed_rho": 0.8}),
    "branches": ("branches", POINT),
    "transitions": ("transitions", POINT),
    "landscape": ("landscape", POINT | {"alpha": [0.75], "nmse": [1e-3, 0.1, 0.6]}),
    "trajectory": ("trajectory", POINT | {"alpha": 0.9, "start_nmse": 0.9, "steps": 3}),
    "trajectory-mismatched": ("trajectory", POINT | {"alpha": 0.9, "start_nmse": 0.9, "steps": 3, "assumed_rho": 0.8}),
}
# Each has the instance, and what `recover` is told.
RECOVERIES = {
    "dense": ({"rho": 1, "alpha": 2.5}, {}),
    "sparse": ({"alpha": 1.5}, {}),
    "rank-2": ({"rank": 2, "alpha": 2.0}, {"rank": "auto"}),
    "sign": ({"channel": "sign", "alpha": 5.0}, {"channel": "sign", "rho": 0.3}),
}
# What a sweep of 444fe63 stores, but for the time.
RUN_VARIABLES = "amp_nmse amp_nmse_x amp_nmse_paper amp_success amp_iterations amp_starts amp_status amp_operator"
THEORY_VARIABLES = (
    "se_nmse se_nmse_x se_nmse_informed se_nmse_optimal se_status phase nmse_border "
    "alpha_easy alpha_it alpha_spinodal alpha_informed alpha_onset alpha_crossover"
)


def _model(changes):
    return {key: value for key, value in ({"rho": 0.3, "delta": 1e-4} | changes).items() if value is not None}


def _sweep(spec, names):
    dataset = mcs_sweep.run(spec, workers=1, progress=False)
    return {name: dataset[name].values for name in names.split()}


def _runs(model, amp):
    amp = {"max_iterations": 12, "threshold": 1e-3} | ({} if "method" in amp else {"precision": "double"}) | amp
    is_extensive = "rank_ratio" in model and "known" not in model
    amp.setdefault("method", "gamp-rie" if is_extensive else "memory")
    model = _model({"size": 24, "alpha": 1.1, "ensemble": f"{__name__}:Portable"} | model)
    grid = {"seed": model.pop("seed", [0, 1, 2])}
    return _sweep({"model": model, "grid": grid, "amp": amp}, RUN_VARIABLES)


def _theory(model):
    return _sweep({"model": _model(model), "grid": {"alpha": [0.25, 0.7, 2.2]}, "se": {}}, THEORY_VARIABLES)


def _function(name, arguments):
    result = getattr(mcs_sweep, name)(**arguments)
    if name == "landscape":
        return {"free_entropy": result.values}
    if name == "branches":  # only their ends: how finely they are sampled is no result
        return {"ends": [[part.alpha.min(), part.alpha.max()] for _, part in result.groupby("branch")]}
    return {key: result[key].values for key in result.data_vars}


def _recovery(model, told):
    seen = mcs_sweep.instance(
        **_model({"size": 16, "delta": 1e-5, "ensemble": f"{__name__}:Portable"} | model)
    ).observation
    found = mcs_sweep.recover(seen.tensor(), seen.y, progress=False, **told)
    numbers = {name: getattr(found, name) for name in ("success", "rank", "starts", "error", "rho", "rho_v", "delta")}
    return numbers | {"singular_values": np.linalg.svd(found.x, compute_uv=False)[: found.rank]}


# A name begins with the part whose numerics version covers it. `recover` stores nothing, and so has no version.
CASES = {
    **{f"amp/{name}": partial(_runs, *case) for name, case in RUNS.items()},
    **{f"se/{name}": partial(_theory, model) for name, model in THEORIES.items()},
    **{f"se/{name}": partial(_function, *case) for name, case in FUNCTIONS.items()},
    **{f"recover/{name}": partial(_recovery, *case) for name, case in RECOVERIES.items()},
}


@cache
def numerics():
    spec = {"model": {"alpha": 1.0, "size": 4}, "se": {}, "amp": {"max_iterations": 1, "precision": "double"}}
    return json.loads(mcs_sweep.run(spec, workers=1, progress=False).attrs["numerics"])

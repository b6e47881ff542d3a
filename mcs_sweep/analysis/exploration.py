"""Theory at one model, in more detail than a sweep stores."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.checks import NON_NEGATIVE, POSITIVE, SHARE, Domain, whole
from mcs_sweep.model.parameters import build_model
from mcs_sweep.model.problem import Model
from mcs_sweep.spec.axes import read_number, unquoted
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.keys import refuse_idle_keys
from mcs_sweep.spec.keywords import read_keywords, spelled_freely
from mcs_sweep.theory.border import border_within
from mcs_sweep.theory.catalog import theory_of
from mcs_sweep.theory.curve import FOOT
from mcs_sweep.theory.diagram import Diagram, Jump
from mcs_sweep.theory.extensive_rank import NO_THEORY
from mcs_sweep.theory.settings import SeSettings
from mcs_sweep.theory.trajectories import general_path, smooth_path

_LONG_NAMES = {
    "alpha": "measurements per unknown",
    "nmse": "normalised mean squared error, averaged over the unknown factors",
    "nmse_u": "normalised mean squared error of U",
    "nmse_v": "normalised mean squared error of V",
    "free_entropy": "free entropy per unknown, above that of the trivial point",
    "stable": "whether the recursion is drawn to this fixed point",
    "branch": "branch, counted in the order of falling error",
    "nishimori_gap": "distance from the Nishimori line, (|m − q| + |Q − Q⁰|)/Q⁰",
    "step": "iteration",
    "jump": "jump, counted in the order of falling error",
    "alpha_spinodal": "α at which the branch below the jump begins",
    "alpha_it": "α above which a branch below the jump has the greatest free entropy",
    "alpha_easy": "α at which the branch above the jump ends",
    "nmse_high": "error above the jump, at alpha_easy",
    "nmse_low": "error below the jump, at alpha_it",
    "nmse_border": "error that divides the two sides of the jump",
}
_SOLUTION = ("nmse", "nmse_u", "nmse_v", "free_entropy")


@spelled_freely
def fixed_points(model: Model | None = None, *, alpha: float, **parameters: Any) -> xr.Dataset:
    """The fixed points of state evolution at one α.

    Parameters
    ----------
    model : Model, optional
        A model that is already built, in place of `parameters`.
    alpha : float
        Measurements per unknown.
    **parameters
        The keys of a spec's `[model]`, such as `rho=0.3`. Those of the instance, such as `size`, have no effect.

    Returns
    -------
    xarray.Dataset
        Along `point`, in the order of falling error. A Bayes-optimal model gives them all. A mismatched one gives the
        stable points that a sweep's starts reach, and the attribute `converged` says whether all of them came to rest.
    """
    model, alpha = _model(model, parameters), read_number("alpha", alpha, POSITIVE)
    rows, converged = theory_of(model).fixed_points(alpha)
    *columns, stable = np.reshape(rows, (-1, 5)).T
    variables = {**dict(zip(_SOLUTION, columns, strict=True)), "stable": stable.astype(bool)}
    return _dataset(model, "point", variables, {"alpha": alpha}).assign_attrs(converged=int(converged))


@spelled_freely
def branches(model: Model | None = None, *, alpha_max: float = 2.0, **parameters: Any) -> xr.Dataset:
    """Every branch of fixed points of a Bayes-optimal model, finely sampled.

    Parameters
    ----------
    model : Model, optional
        A model that is already built, in place of `parameters`.
    alpha_max : float
        The α at which the branches are cut off.
    **parameters
        The keys of a spec's `[model]`, such as `rho=0.3`. Those of the instance, such as `size`, have no effect.

    Returns
    -------
    xarray.Dataset
        Along `point`, with the lines as attributes. Each `branch` is in the order of rising α, and has both its ends.
    """
    model = _bayes_optimal(_model(model, parameters), "branches")
    alpha_max = read_number("alpha_max", alpha_max, POSITIVE)
    diagram = Diagram(model)
    pieces = [(branch.stable, *diagram.sample(branch, alpha_max)) for branch in diagram.branches]
    if 0 < diagram.onset < alpha_max:
        pieces.insert(1, (False, np.array([diagram.onset, alpha_max]), pieces[0][2]))
    pieces = [piece for piece in pieces if piece[1].size]
    sizes = [alphas.size for _, alphas, _ in pieces]
    variables = dict(zip(_SOLUTION, np.hstack([solutions for _, _, solutions in pieces]), strict=True))
    variables["stable"] = np.repeat([stable for stable, _, _ in pieces], sizes)
    coordinates = {
        "alpha": ("point", np.concatenate([alphas for _, alphas, _ in pieces])),
        "branch": ("point", np.repeat(np.arange(len(pieces)), sizes)),
    }
    lines = diagram.lines(SeSettings().informed_nmse)
    return _dataset(model, "point", variables, coordinates).assign_attrs(lines._asdict())


@spelled_freely
def transitions(model: Model | None = None, **parameters: Any) -> xr.Dataset:
    """Each jump of a Bayes-optimal model's error; none if the error falls smoothly.

    Parameters
    ----------
    model : Model, optional
        A model that is already built, in place of `parameters`.
    **parameters
        The keys of a spec's `[model]`, such as `rho=0.3`. Those of the instance, such as `size`, have no effect.

    Returns
    -------
    xarray.Dataset
        Along `jump`, in the order of falling error. A sweep stores the last jump's `alpha_spinodal`, `alpha_it` and
        `nmse_border`, and the greatest `alpha_easy`.
    """
    model = _bayes_optimal(_model(model, parameters), "transitions")
    diagram = Diagram(model)
    jumps = [diagram.jump(index) for index in diagram.falling]
    variables = dict(zip(Jump._fields, np.reshape(jumps, (-1, len(Jump._fields))).T, strict=True))
    variables["nmse_border"] = np.array([border_within(jump) for jump in jumps])
    return _dataset(model, "jump", variables, {"jump": np.arange(len(jumps))})


@spelled_freely
def landscape(
    model: Model | None = None, *, alpha: ArrayLike, nmse: ArrayLike | None = None, **parameters: Any
) -> xr.DataArray:
    """The free entropy of a Bayes-optimal model against the error. Its maxima are the stable fixed points.

    Parameters
    ----------
    model : Model, optional
        A model that is already built, in place of `parameters`.
    alpha : float or list of float
        Measurements per unknown.
    nmse : float or list of float, optional
        The errors, above 0 and at most 1. By default, some 600 that show every maximum.
    **parameters
        The keys of a spec's `[model]`, such as `rho=0.3`. Those of the instance, such as `size`, have no effect.

    Returns
    -------
    xarray.DataArray
        Along `nmse`, and along `alpha` if that is a list.
    """
    model = _bayes_optimal(_model(model, parameters), "landscape")
    diagram = Diagram(model)
    alphas = _numbers("alpha", alpha, POSITIVE)
    if nmse is None:
        lowest = diagram.errors(alphas, 1e-300)[1].min()
        nmse = np.union1d(np.geomspace(np.clip(lowest / 100, 1e-16, 1e-3), 1, 400), np.arange(1, 200) / 200)
    errors = _numbers("nmse", nmse, SHARE)
    positions = np.array([diagram.curve.position_of(error) if error < 1 else FOOT for error in errors])
    values = [diagram.curve.landscape(positions, value) for value in alphas]
    result = _dataset(model, ("alpha", "nmse"), {"free_entropy": np.array(values)}, {"alpha": alphas, "nmse": errors})
    return result.free_entropy if np.ndim(alpha) else result.free_entropy[0]


@spelled_freely
def trajectory(
    model: Model | None = None,
    *,
    alpha: float,
    start_nmse: float = 0.999999,
    steps: int = 200,
    damping: float = 1.0,
    perturbation: float | None = None,
    smooth: bool = False,
    **parameters: Any,
) -> xr.Dataset:
    """The recursion of state evolution, step by step.

    Parameters
    ----------
    model : Model, optional
        A model that is already built, in place of `parameters`.
    alpha : float
        Measurements per unknown.
    start_nmse : float
        The error at step 0, below 1.
    steps : int
        The number of iterations.
    damping : float
        The weight of each step's new fields, above 0 and at most 1.
    perturbation : float, optional
        Run the general equations, from a start whose precision is off by this share. Without it, a Bayes-optimal model
        is held on the Nishimori line.
    smooth : bool
        Let each step stand for many slowly damped ones whose weights add up to `damping`, so that none overshoots.
    **parameters
        The keys of a spec's `[model]`, such as `rho=0.3`. Those of the instance, such as `size`, have no effect.

    Returns
    -------
    xarray.Dataset
        Along `step`; NaN from where the recursion diverges.
    """
    model, alpha = _model(model, parameters), read_number("alpha", alpha, POSITIVE)
    start_nmse, damping = SHARE.check("start_nmse", unquoted(start_nmse)), read_number("damping", damping, SHARE)
    steps = whole("steps", unquoted(steps), 0, 10_000_000)
    offset = read_number("perturbation", perturbation or 0.0, NON_NEGATIVE)
    if start_nmse == 1:
        raise InputError("start_nmse must be below 1: with no overlap at all, the recursion has nothing to grow from.")
    if model.is_extensive and (smooth or perturbation is not None):
        raise InputError(
            "smooth and perturbation follow the factors, which rank_ratio leaves unidentified. Leave them out."
        )
    if smooth:
        path = smooth_path(model, alpha, start_nmse, steps, damping, offset)
    elif perturbation is None:
        path = theory_of(model).path(alpha, start_nmse, steps, damping)
    else:
        path = general_path(model, alpha, start_nmse, steps, damping, offset)
    variables = dict(zip(("nmse", "nmse_u", "nmse_v", "nishimori_gap"), path, strict=True))
    return _dataset(model, "step", variables, {"step": np.arange(steps + 1), "alpha": alpha})


def _model(model: Model | None, parameters: dict[str, Any]) -> Model:
    if model is not None:
        if parameters or not isinstance(model, Model):
            raise InputError("Give the model's parameters as keywords, as in rho=0.3, or else a Model alone.")
        return model
    parameters = read_keywords(parameters, lambda key: key != "alpha")
    refuse_idle_keys(Grid(parameters, {}))
    return build_model(parameters)


def _numbers(name: str, given: ArrayLike, domain: Domain) -> Array:
    """In the order given. An empty list is refused as no number."""
    return np.array([domain.check(name, unquoted(value)) for value in np.atleast_1d(given).tolist() or [given]])


def _bayes_optimal(model: Model, function: str) -> Model:
    if model.is_extensive and not model.bayes_optimal:
        raise InputError(NO_THEORY)
    if not model.bayes_optimal:
        raise InputError(f"{function} needs a Bayes-optimal model: drop the assumed_ parameters, or use fixed_points.")
    return model


def _dataset(
    model: Model, dimensions: str | tuple[str, ...], variables: dict[str, Array], coordinates: dict[str, Any]
) -> xr.Dataset:
    names = _LONG_NAMES
    if model.is_extensive:
        variables = variables | {name: variables[name] * np.nan for name in variables.keys() & {"nmse_u", "nmse_v"}}
        names = names | {"nmse": "normalised mean squared error of X"}
    dataset = xr.Dataset({name: (dimensions, values) for name, values in variables.items()}, coordinates)
    for name, variable in dataset.variables.items():
        variable.attrs["long_name"] = names[str(name)]
    return dataset

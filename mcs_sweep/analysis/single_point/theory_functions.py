"""The public functions that show the theory of one model, in more detail than a sweep stores."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from mcs_sweep.configuration.theory import unsuited_key
from mcs_sweep.errors import InputError
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.checks import NON_NEGATIVE, POSITIVE, SHARE, Domain, check_whole_number
from mcs_sweep.model.parameters import build_theory_model
from mcs_sweep.model.problem import Model
from mcs_sweep.spec.axes import read_number, unquoted
from mcs_sweep.spec.grid import Grid
from mcs_sweep.spec.keywords import read_keywords, spelled_freely
from mcs_sweep.spec.spec import Spec
from mcs_sweep.spec.unused import describe_classes, refuse_unused_parameters
from mcs_sweep.theory.bayes_optimal.border import border_within
from mcs_sweep.theory.bayes_optimal.diagram import Diagram, Jump
from mcs_sweep.theory.catalog import theory_of, why_no_theory
from mcs_sweep.theory.interface import FixedPoint
from mcs_sweep.theory.recursion.trajectories import general_path, smooth_path
from mcs_sweep.theory.settings import SeSettings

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
# The rows of a branch's solutions, and of a path.
_SOLUTION = ("nmse", "nmse_u", "nmse_v", "free_entropy")
_PATH = ("nmse", "nmse_u", "nmse_v", "nishimori_gap")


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
        The keys of a spec's `[model]`, such as `rho=0.3` or `symmetric=True`. `ensemble`, `rank` and `size` choose
        the theory.

    Returns
    -------
    xarray.Dataset
        Along `point`, in the order of falling error. A Bayes-optimal model gives them all. A mismatched one gives the
        stable points that a sweep's starts reach, and the attribute `converged` says whether all of them converged.
    """
    model = _model(model, parameters)
    alpha = read_number("alpha", alpha, POSITIVE)
    points, converged = theory_of(model).fixed_points(alpha)
    variables = _columns(FixedPoint._fields, points)
    variables["stable"] = variables["stable"].astype(bool)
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
        The keys of a spec's `[model]`, such as `rho=0.3` or `symmetric=True`. `ensemble`, `rank` and `size` choose
        the theory.

    Returns
    -------
    xarray.Dataset
        Along `point`, with the lines as attributes. Each `branch` is in the order of rising α, and has both its ends.
    """
    model = _model(model, parameters)
    alpha_max = read_number("alpha_max", alpha_max, POSITIVE)
    diagram = _diagram(model, "branches")
    shown = [branch for branch in diagram.branches_with_unstable_trivial() if branch.low < min(branch.high, alpha_max)]
    alphas, solutions = zip(*(branch.sample(alpha_max) for branch in shown), strict=True)
    sizes = [len(of_branch) for of_branch in alphas]
    variables = dict(zip(_SOLUTION, np.hstack(solutions), strict=True))
    variables["stable"] = np.repeat([branch.stable for branch in shown], sizes)
    coordinates = {
        "alpha": ("point", np.concatenate(alphas)),
        "branch": ("point", np.repeat(np.arange(len(shown)), sizes)),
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
        The keys of a spec's `[model]`, such as `rho=0.3` or `symmetric=True`. `ensemble`, `rank` and `size` choose
        the theory.

    Returns
    -------
    xarray.Dataset
        Along `jump`, in the order of falling error. A sweep stores the last jump's `alpha_spinodal`, `alpha_it` and
        `nmse_border`, and the greatest `alpha_easy`.
    """
    model = _model(model, parameters)
    diagram = _diagram(model, "transitions")
    jumps = [diagram.jump(index) for index in diagram.unstable_indices]
    variables = _columns(Jump._fields, jumps)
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
        The keys of a spec's `[model]`, such as `rho=0.3` or `symmetric=True`. `ensemble`, `rank` and `size` choose
        the theory.

    Returns
    -------
    xarray.DataArray
        Along `nmse`, and along `alpha` if that is a list.
    """
    model = _model(model, parameters)
    diagram = _diagram(model, "landscape")
    alphas = _numbers("alpha", alpha, POSITIVE)
    errors = _errors_around_maxima(diagram, alphas) if nmse is None else _numbers("nmse", nmse, SHARE)
    positions = np.array([diagram.curve.position_of(error) for error in errors])
    values = np.array([diagram.curve.landscape(positions, value) for value in alphas])
    values[:, errors > diagram.curve.greatest_nmse] = np.nan  # X's mean alone does better
    result = _dataset(model, ("alpha", "nmse"), {"free_entropy": values}, {"alpha": alphas, "nmse": errors})
    return result.free_entropy if np.ndim(alpha) else result.free_entropy[0]


def _errors_around_maxima(diagram: Diagram, alphas: Array) -> Array:
    """Errors from the greatest to well below the lowest stable fixed point, close on a linear and on a log scale."""
    lowest = diagram.errors(alphas, informed_nmse=1e-300).informed.min()
    start = np.clip(lowest / 100, 1e-16, 1e-3)
    return diagram.curve.greatest_nmse * np.union1d(np.geomspace(start, 1, 400), np.arange(1, 200) / 200)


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
        The keys of a spec's `[model]`, such as `rho=0.3` or `symmetric=True`. `ensemble`, `rank` and `size` choose
        the theory.

    Returns
    -------
    xarray.Dataset
        Along `step`; NaN from where the recursion diverges.
    """
    model = _model(model, parameters)
    alpha = read_number("alpha", alpha, POSITIVE)
    start_nmse = SHARE.check("start_nmse", unquoted(start_nmse))
    damping = read_number("damping", damping, SHARE)
    steps = check_whole_number("steps", unquoted(steps), 0, 10_000_000)
    offset = read_number("perturbation", perturbation or 0.0, NON_NEGATIVE)
    if start_nmse == 1:
        raise InputError("start_nmse must be below 1: with no overlap at all, the recursion has nothing to grow from.")
    if model.is_extensive and (smooth or perturbation is not None):
        raise InputError(
            "smooth and perturbation follow the factors, which rank_ratio or a high rank leaves unidentified. "
            "Leave them out."
        )
    if model.operator != "gaussian" and (smooth or perturbation is not None):
        raise InputError("smooth and perturbation run the general equations of a Gaussian operator. Leave them out.")
    if smooth:
        path = smooth_path(model, alpha, start_nmse, steps, damping, offset)
    elif perturbation is None:
        path = theory_of(model).path(alpha, start_nmse, steps, damping)
    else:
        path = general_path(model, alpha, start_nmse, steps, damping, offset)
    variables = dict(zip(_PATH, path, strict=True))
    return _dataset(model, "step", variables, {"step": np.arange(steps + 1), "alpha": alpha})


def _model(model: Model | None, parameters: dict[str, Any]) -> Model:
    """The model that a caller gave, either as such or as keywords. Raises InputError if no theory describes it."""
    if model is None:
        model = _model_of_keywords(parameters)
    elif parameters or not isinstance(model, Model):
        raise InputError("Give the model's parameters as keywords, as in rho=0.3, or else a Model alone.")
    reason = why_no_theory(model)
    if reason:
        raise InputError(reason)
    return model


def _model_of_keywords(keywords: dict[str, Any]) -> Model:
    """The model whose theory a point with these keys gets."""
    parameters = read_keywords(keywords, lambda key: key != "alpha")
    grid = Grid(parameters, {})
    refuse_unused_parameters(grid)
    model = build_theory_model(parameters)
    key = unsuited_key(parameters, describe_classes(Spec(grid, {})))
    if key:
        raise InputError(
            f"There is no theory for {key} = {parameters[key]!r} in this model. "
            "Theory is for independent factors of a known rank, and for a Gaussian operator. "
            "With added noise it is also for rank-one measurements: of a symmetric X, or of two factors at rank 1."
        )
    return model


def _numbers(name: str, given: ArrayLike, domain: Domain) -> Array:
    """One number or a list of them, checked, as an array in the order given."""
    # An empty list is checked as one value, and so refused as no number.
    values = np.atleast_1d(given).tolist() or [given]
    return np.array([domain.check(name, unquoted(value)) for value in values])


def _diagram(model: Model, function: str) -> Diagram:
    """The diagram of a model, for a public function that needs the model to be Bayes-optimal."""
    if model.bayes_optimal:
        return Diagram(model)
    raise InputError(f"{function} needs a Bayes-optimal model: drop the assumed_ parameters, or use fixed_points.")


def _columns(names: tuple[str, ...], records: list) -> dict[str, Array]:
    """An array for each field of some named tuples, of which there may be none."""
    return {name: np.array([getattr(record, name) for record in records]) for name in names}


def _dataset(
    model: Model, dimensions: str | tuple[str, ...], variables: dict[str, Array], coordinates: dict[str, Any]
) -> xr.Dataset:
    """A Dataset of variables that all have the same dimensions, with their long names."""
    dataset = xr.Dataset({name: (dimensions, values) for name, values in variables.items()}, coordinates)
    long_names = _LONG_NAMES
    if model.is_extensive:
        # The factors cannot be identified, so only X has an error.
        long_names = long_names | {"nmse": "normalised mean squared error of X"}
        for of_factor in variables.keys() & {"nmse_u", "nmse_v"}:
            dataset[of_factor] *= np.nan
    for name, variable in dataset.variables.items():
        variable.attrs["long_name"] = long_names[str(name)]
    return dataset

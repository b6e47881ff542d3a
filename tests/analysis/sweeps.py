"""Datasets as a sweep stores them: real theory, and solver runs drawn from a known success curve."""

import json
from functools import cache

import numpy as np
import xarray as xr
from scipy.special import expit

import mcs_sweep
from mcs_sweep.configuration.classes import describe
from mcs_sweep.solvers.catalog import SOLVERS
from mcs_sweep.spec.reading import read_spec
from mcs_sweep.store.coordinates import labels
from mcs_sweep.store.manifest import Manifest
from mcs_sweep.store.schema import DECLARED
from mcs_sweep.trials.spending import costs_to

ALPHAS = {"start": 0.3, "stop": 1.2, "step": 0.05}


def theory(model=None, **grid):
    return mcs_sweep.run({"model": model or {}, "grid": grid, "se": {}}, progress=False)


def curves(ax, label):
    return [line.get_xydata() for line in ax.lines if label in line.get_label()]


def legend(figure):
    box = figure.legends[0] if figure.legends else figure.axes[0].get_legend()
    return " ".join(text.get_text() for text in [box.get_title(), *box.get_texts()]).replace("\n", " ")


def true_crossing(rho, size):
    return 0.44 + 0.6 * rho + 0.9 / np.sqrt(size)


def simulated(model=None, *, crossing=true_crossing, with_theory=True, **grid):
    """Success is logistic in α around `crossing(rho, size)`, with a width of 0.8/√size.

    Each further solver needs 0.1 more.
    """
    model = model or {}
    spec = read_spec({"model": model, "grid": grid, "amp": {}, "se": {} if with_theory else None})
    axes = {name: labels(values) for name, values in spec.grid.axes.items()}
    dataset = xr.Dataset(coords=axes, attrs=Manifest.fresh(spec).attrs())
    if with_theory:
        dataset.update(theory(model, **{name: spec.grid.axes[name] for name in spec.grid.dims("se")}))
    value = {"rho": 1.0, "size": 50} | model | {name: dataset[name] for name in axes}
    noise = xr.DataArray(np.random.default_rng(0).random(spec.grid.shape(list(axes))), axes)
    distance = value["alpha"] - crossing(value["rho"], value["size"])
    if "solver" in axes:
        distance = distance - 0.1 * xr.DataArray(np.arange(axes["solver"].size), dims="solver")
    success = noise < expit(distance * 2 * np.log(3) * np.sqrt(value["size"]) / 0.8)
    results = {
        "amp_success": success.astype(float),
        "amp_nmse": xr.where(success, 1e-11, np.clip(1.7 - 1.7 * value["alpha"] + 0.2 * noise, 0.1, 1)),
        "amp_seconds": 0.1 + noise,
        "amp_status": xr.zeros_like(noise, "int8"),
    }
    for name, values in results.items():
        dataset[name] = values.transpose(*axes).assign_attrs(DECLARED[name].attrs)
    return dataset


def with_costs(dataset):
    """The Dataset as if it had two targets, which the runs that succeed reach."""
    spent = dataset.amp_seconds.where(dataset.amp_success == 1, np.inf)
    dataset = dataset.assign(amp_nmse_x=dataset.amp_nmse)
    return dataset.assign({f"amp_{each.name}": -np.log(each.target) * spent for each in costs_to([1e-2, 1e-4])})


def with_own_names(dataset, table, key, names):
    """The Dataset as if its spec gave a key these names of a user's classes, which need not exist."""
    spec = json.loads(dataset.spec)
    spec[table][key] = names
    described = describe(SOLVERS["memory"]).model_dump()
    classes = dict.fromkeys(np.ravel(names).tolist(), described)
    return dataset.assign_attrs(
        spec=json.dumps(spec), specs=json.dumps([spec]), classes=json.dumps(json.loads(dataset.classes) | classes)
    )


def without_runs(dataset, missing, status=-1):
    """The Dataset with the runs where `missing` holds pending, or with another status."""
    blanks = {"amp_success": np.nan, "amp_nmse": np.nan, "amp_status": status}
    return dataset.assign({name: dataset[name].where(~missing, blank) for name, blank in blanks.items()})


@cache
def _experiment():
    return simulated(rho=[0.1, 0.3, 0.6], alpha=ALPHAS, size=[50, 200], seed={"count": 40})


def experiment():
    return _experiment().copy(deep=True)

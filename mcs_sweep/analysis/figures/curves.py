"""What the figures of errors along one axis share: the fixed points of state evolution, and the error's axis."""

import numpy as np
from matplotlib.axes import Axes

from mcs_sweep.analysis.exploration import branches
from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.overlay import Curve
from mcs_sweep.analysis.models import optimal_model
from mcs_sweep.analysis.selection import SE_ERRORS, is_numeric
from mcs_sweep.model.arrays import Array

_STORED_ERRORS: dict[str, style.Look] = {
    "se_nmse": {"label": "uninformed start", "color": "black", "linestyle": "-", "marker": "."},
    "se_nmse_informed": {"label": "informed start", "color": "0.35", "linestyle": "--", "marker": "x"},
    "se_nmse_optimal": {"label": "highest free entropy", "color": "0.35", "linestyle": ":", "marker": "+"},
}


def draw_theory(ax: Axes, curve: Curve, x: str, log: bool) -> bool:
    """All branches if the model has them, or else the stored errors. False if there is nothing to draw."""
    one = curve.data
    if x == "alpha" and (model := optimal_model(one)):
        for _, branch in branches(model, alpha_max=float(ax.get_xlim()[1])).groupby("branch"):
            stable = bool(branch.stable[0])
            curve.theory_lines += ax.plot(
                branch.alpha.values,
                visible(branch.nmse.values, log),
                "-" if stable else "--",
                color="black" if stable else "0.4",
                linewidth=1.7 if stable else 1.2,
                label="stable fixed point" if stable else "unstable fixed point",
            )
        return True
    names = [name for name in SE_ERRORS if name in one and one[name].notnull().any()]
    for name in names:
        values = visible(one[name].broadcast_like(one[x]).values, log)
        look: style.Look = {**_STORED_ERRORS[name], **({} if is_numeric(one[x]) else {"linestyle": ""})}
        curve.theory_lines += ax.plot(style.places(one[x]), values, lw=1.2, markersize=5 * (values.size < 60), **look)
    return bool(names)


def visible(errors: Array, log: bool) -> Array:
    return np.maximum(errors, style.LEAST_ERROR) if log else errors


def error_axes(axes: list[Axes], log: bool) -> None:
    """All panels get one range."""
    least = min(ax.dataLim.minposy for ax in axes)
    for ax in axes:
        if log:
            ax.set(ylabel="nMSE", yscale="log", ylim=(np.clip(least, style.LEAST_ERROR, 0.1) / 3, 3))
        else:
            ax.set(ylabel="nMSE", ylim=(-0.04, 1.04))

"""Free-entropy landscapes."""

import numpy as np
import xarray as xr

from mcs_sweep.analysis.exploration import fixed_points, landscape
from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.sheet import Sheet, spread
from mcs_sweep.analysis.models import marks_of, model_of
from mcs_sweep.analysis.selection import error_name
from mcs_sweep.model.arrays import Array
from mcs_sweep.model.problem import Model

_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


def draw(sheet: Sheet) -> None:
    sheet.keep_theory()
    titles, data = zip(*sheet.slices("alpha", most=6), strict=True)
    models = [model_of(one) for one in data]
    axes = sheet.panels(list(titles), "alpha")
    alphas = _telling_alphas(data[0], models)
    for ax, model in zip(axes, models, strict=True):
        curves = landscape(model, alpha=alphas) if model.bayes_optimal else None
        for k, look in enumerate(style.series(len(alphas))):
            name = {"color": look["color"], "label": rf"$\alpha = {alphas[k]:.10g}$"}
            if curves is not None:
                ax.plot(curves.nmse.values, curves.values[k], linestyle=_DASHES[k], linewidth=1.4, **name)
                del name["label"]
            ax.plot(*_peaks(model, alphas[k]), "x", markeredgewidth=1.5, **name)
        if not model.bayes_optimal:
            sheet.notes.append("A mismatched model has no landscape in the error alone: only its fixed points show.")
        ax.set(xscale="log", xlabel=error_name(sheet.dataset), ylabel=r"free entropy, $\phi - \phi(\mathrm{nMSE} = 1)$")
    sheet.key("stable fixed point", "black", marker="x", linestyle="")


def _telling_alphas(one: xr.Dataset, models: list[Model]) -> list[float]:
    """All α if they are few. Otherwise, for a lone model, one between each pair of its lines; and then any."""
    alphas = one.alpha.values
    if alphas.size <= len(_DASHES):
        return alphas.tolist()
    chosen: list[int] = []
    if len(models) == 1:
        lines = marks_of(models[0], one)
        borders = [lines[name] for name in ("alpha_onset", "alpha_spinodal", "alpha_it", "alpha_easy")]
        stretches = np.split(np.arange(alphas.size), np.searchsorted(alphas, np.sort(borders)))
        chosen = [int(stretch[stretch.size // 2]) for stretch in stretches if stretch.size]
    return alphas[chosen if len(chosen) > 2 else spread(alphas.size, 5)].tolist()


def _peaks(model: Model, alpha: float) -> tuple[Array, Array]:
    """Without noise, the exact solution lies at infinity on both axes, and is left out."""
    points = fixed_points(model, alpha=alpha)
    shown = (points.stable & np.isfinite(points.free_entropy) & (points.nmse > 0)).values
    return points.nmse.values[shown], points.free_entropy.values[shown]


KIND = Kind(draw, needs_alpha=True, takes_x=False, shows_success=False)

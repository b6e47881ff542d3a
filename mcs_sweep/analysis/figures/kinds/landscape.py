"""Free-entropy landscapes."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from mcs_sweep.analysis.figures import style
from mcs_sweep.analysis.figures.kinds import Kind
from mcs_sweep.analysis.figures.sheet import Sheet
from mcs_sweep.analysis.figures.slicing import spread, theory_only
from mcs_sweep.analysis.reading.models import is_without_theory, marks_of, model_of
from mcs_sweep.analysis.reading.selection import error_name
from mcs_sweep.analysis.single_point.theory_functions import fixed_points, landscape
from mcs_sweep.model.problem import Model

_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))


def draw(sheet: Sheet) -> None:
    """Draw the free entropy against the error at a few α, with a panel for each model."""
    sheet.dataset = theory_only(sheet.dataset)
    slices = sheet.slices("alpha", most=6)
    with_theory = [(title, data) for title, data in slices if not is_without_theory(data)]
    slices = with_theory or slices  # if none has one, `model_of` says why
    models = [model_of(data) for _, data in slices]
    panels = sheet.make_panels("alpha", compared=[], slices=slices)
    alphas = _telling_alphas(panels[0].data, models)
    for ax, model in zip(sheet.axes, models, strict=True):
        _draw_model(ax, model, alphas)
        if not model.bayes_optimal:
            sheet.notes.append("A mismatched model has no landscape in the error alone: only its fixed points show.")
        ax.set(xscale="log", xlabel=error_name(sheet.dataset), ylabel=r"free entropy, $\phi - \phi(\mathrm{nMSE} = 1)$")
    sheet.key("stable fixed point", "black", marker="x", linestyle="")


def _draw_model(ax: Axes, model: Model, alphas: list[float]) -> None:
    """Draw one model's landscape at each α, with crosses at its stable fixed points."""
    curves = landscape(model, alpha=alphas) if model.bayes_optimal else None
    for k, alpha in enumerate(alphas):
        label = f"α = {alpha:.10g}"
        if curves is not None:
            ax.plot(curves.nmse, curves[k], linestyle=_DASHES[k], linewidth=1.4, color=style.COLOURS[k], label=label)
            label = ""  # the curve stands in the legend, and not its crosses
        points = fixed_points(model, alpha=alpha)
        errors = points.nmse.values
        entropies = points.free_entropy.values
        # Without noise, the exact solution lies at infinity on both axes.
        shown = points.stable.values & np.isfinite(entropies) & (errors > 0)
        ax.plot(errors[shown], entropies[shown], "x", mew=1.5, color=style.COLOURS[k], label=label)


def _telling_alphas(data: xr.Dataset, models: list[Model]) -> list[float]:
    """Choose the α to draw: all if they are few, or one between each two lines of a lone model, or else any five."""
    alphas = data.alpha.values
    if alphas.size <= len(_DASHES):
        return alphas.tolist()
    if len(models) == 1:
        lines = marks_of(models[0], data)
        borders = np.sort([lines[name] for name in ("alpha_onset", "alpha_spinodal", "alpha_it", "alpha_easy")])
        stretches = np.split(alphas, np.searchsorted(alphas, borders))
        middles = [stretch.item(stretch.size // 2) for stretch in stretches if stretch.size]
        if len(middles) > 2:
            return middles
    return alphas[spread(alphas.size, 5)].tolist()


KIND = Kind(draw, needs_alpha=True, takes_x=False, shows_success=False)

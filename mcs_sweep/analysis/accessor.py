"""`dataset.mcs`. Each method imports its own code, so that `import mcs_sweep` stays quick."""

import os
from typing import TYPE_CHECKING

import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@xr.register_dataset_accessor("mcs")
class Accessor:
    """Boundaries, figures and the report, on any selection of a sweep."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def boundaries(
        self, *, threshold: float | str | None = None, on: str | None = None, along: str = "alpha"
    ) -> xr.Dataset:
        """The exact lines, the lines read off the grid, and the solver's 50% line with its interval.

        Parameters
        ----------
        threshold, on
            An nMSE or "theory", and the error that it applies to, "x" or "factors": the runs are judged anew.
        along
            Another axis of numbers, such as "rho". The result is then the solver's 50% point along it, as `rho_amp`.
        """
        from mcs_sweep.analysis.results.boundaries import boundaries

        return boundaries(self._dataset, threshold, on, along)

    def compare(
        self,
        axis: str = "solver",
        *,
        variable: str = "amp_success",
        threshold: float | str | None = None,
        on: str | None = None,
    ) -> xr.Dataset:
        """Each pair of an axis's values, on the instances that both ran: `wins`, `difference` and `p_value`.

        Parameters
        ----------
        axis
            The result lies along it and `<axis>_other`. All other dimensions are pooled.
        variable
            Success, or another of the solver's numbers, such as "amp_products".
        threshold, on
            An nMSE or "theory", and the error that it applies to, "x" or "factors": the runs are judged anew.
        """
        from mcs_sweep.analysis.results.comparison import compare

        return compare(self._dataset, axis, variable, threshold, on)

    def cost(self, *, on: str | None = None) -> xr.Dataset:
        """What the runs had spent when they first got below each of `amp.targets`, along `target` and over the seeds.

        `reached` is the share of runs that got there. `iterations`, `products` and `cpu_seconds` are medians, each with
        its quartiles in `_low` and `_high`. A run that never got there counts as infinite.

        Parameters
        ----------
        on
            The error that the targets apply to, "x" or "factors". By default it is the one that decides success.
        """
        from mcs_sweep.analysis.results.cost import cost

        return cost(self._dataset, on)

    def scaling(self, *, threshold: float | str | None = None, on: str | None = None) -> xr.Dataset:
        """`alpha_amp` and the transition's width at each size, and the limit for large sizes beside `alpha_easy`.

        Parameters
        ----------
        threshold, on
            An nMSE or "theory", and the error that it applies to, "x" or "factors": the runs are judged anew.
        """
        from mcs_sweep.analysis.results.scaling import scaling

        return scaling(self._dataset, threshold, on)

    def phase(self, target: float | str | None = None) -> xr.DataArray:
        """The phases for reaching a given error, coded like `phase`.

        Parameters
        ----------
        target
            The nMSE to get below. None or "theory" takes each model's own border.
        """
        from mcs_sweep.analysis.reading.phases import phase

        return phase(self._dataset, target)

    def plot(
        self,
        kind: str = "phase",
        *,
        x: str | None = None,
        y: str | None = None,
        log: bool = False,
        ax: "Axes | None" = None,
        label: str | None = None,
        threshold: float | str | None = None,
        on: str | None = None,
        width: float | None = None,
        bare: bool = False,
    ) -> "Figure":
        """Draw one figure of the selection, and return it.

        Parameters
        ----------
        kind
            Which figure. `mcs-sweep plot --help` lists them.
        x
            The name of the horizontal axis. By default the figure chooses. For "convergence" it is a cost:
            "products", "iterations" or "cpu_seconds".
        y
            For "runs" and "time": which of the solver's variables to show, such as "amp_products" or a metric.
        log
            Whether errors go on a log scale.
        ax
            Axes for a figure of one panel. They may hold an earlier one.
        label
            The name of this call's curves in the legend.
        threshold, on
            An nMSE or "theory", and the error that it applies to, "x" or "factors": the runs are judged anew.
        width
            The figure's width in inches, such as 3.4 for a journal's column. Its text then has 7 or 8 points.
        bare
            Whether to leave out the title and the notes. The figure's `get_label()` then has them, for a caption.
        """
        from matplotlib import pyplot

        from mcs_sweep.analysis.figures.drawing import draw, shown_once

        figure = draw(
            self._dataset,
            kind,
            x=x,
            y=y,
            log=log,
            ax=ax,
            label=label,
            threshold=threshold,
            on=on,
            width=width,
            bare=bare,
            new_figure=pyplot.figure,
        )
        return shown_once(figure)

    def report(
        self, path: str | os.PathLike[str], *, threshold: float | str | None = None, on: str | None = None
    ) -> None:
        """Write one self-contained HTML page about the selection.

        Parameters
        ----------
        path
            The file to write.
        threshold, on
            An nMSE or "theory", and the error that it applies to, "x" or "factors": the runs are judged anew.
        """
        from mcs_sweep.analysis.report import write_report

        write_report(self._dataset, path, threshold, on)

    def replay(self) -> xr.Dataset:
        """Run the selection's one point again, and give its error at each iteration beside state evolution's."""
        from mcs_sweep.analysis.single_point.replay import replay_with_instance

        history, _ = replay_with_instance(self._dataset)
        return history

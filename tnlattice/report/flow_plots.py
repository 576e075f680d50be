"""The figure of a flow in the continuum."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tnlattice.report.plots import colour, new_figure
from tnlattice.report.tables import fraction


class FlowEnd(NamedTuple):
    name: str
    gaps: np.ndarray
    g: float


class FlowPicture(NamedTuple):
    title: str
    scales: np.ndarray
    gaps: np.ndarray  # [scale, level]
    g: np.ndarray
    ultraviolet: FlowEnd
    infrared: FlowEnd


def _tower(ax: Axes, end: FlowEnd, heading: str) -> None:
    """One dot for each copy of a level."""
    gaps, counts = np.unique(end.gaps, return_counts=True)
    ax.hlines(gaps, 0, 1, colors="0.6", lw=0.8)
    for gap, count in zip(gaps, counts, strict=True):
        ax.plot((np.arange(count) + 1) / (count + 1), np.full(count, gap), "ko", ms=3)
    ax.set(xlim=(0, 1), xticks=[])
    ax.set_yticks(gaps, [fraction(x) for x in gaps], fontsize=8)
    ax.set_title(f"{heading}\n{end.name}", fontsize=8)


def continuum_plot(flow: FlowPicture) -> Figure:
    figure = new_figure(8, 5.6)
    panels = figure.subplot_mosaic("UFI\n.G.", width_ratios=(1, 7, 1), height_ratios=(3, 1))
    style = "-" if len(flow.scales) > 12 else "o-"
    for level, track in enumerate(flow.gaps.T):
        panels["F"].plot(flow.scales, track, style, ms=3, lw=1.2, color=colour(level))
    panels["F"].tick_params(labelleft=False, labelbottom=False)
    _tower(panels["U"], flow.ultraviolet, "ultraviolet")
    _tower(panels["I"], flow.infrared, "infrared")
    panels["I"].yaxis.tick_right()
    panels["U"].set_ylabel("gap")
    top = max(x.gaps.max() for x in (flow, flow.ultraviolet, flow.infrared)) or 1
    for name in "UFI":
        panels[name].set_ylim(-0.04 * top, 1.04 * top)
    panels["G"].sharex(panels["F"])
    panels["G"].plot(flow.scales, flow.g, style, ms=3, lw=1.2, color="k")
    for end in (flow.ultraviolet, flow.infrared):
        panels["G"].axhline(end.g, color="0.6", ls=":", lw=0.8)
    panels["G"].set(xlabel=r"scale $\ln 4N - \pi\eta$", ylabel="$g$")
    panels["F"].margins(x=0)
    panels["G"].margins(x=0)
    figure.suptitle(flow.title, fontsize=11)
    return figure

"""The figure of a flow in the continuum, from its dataset."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tnlattice.report.plots import Where, colour, guide, ink, panels
from tnlattice.report.tables import fraction

if TYPE_CHECKING:
    import xarray as xr

_ENDS = {"ultraviolet": "left", "infrared": "right"}


def _tower(ax: Axes, flow: "xr.Dataset", end: str) -> None:
    """As the ticks of one side, each with the number of curves that end there."""
    gaps, limits = np.unique(flow[end].values), flow["start" if _ENDS[end] == "left" else "end"]
    counts = np.isclose(gaps[:, None], limits.values).sum(axis=1)
    texts = [fraction(x) + f" ×{n}" * int(n > 1) for x, n in zip(gaps, counts, strict=True)]
    side = ax if _ENDS[end] == "left" else ax.secondary_yaxis("right")
    side.set_yticks(gaps, texts, size="x-small")
    name = flow.attrs.get(f"{end}_weights", flow.attrs[f"{end}_labels"])
    side.set_ylabel(f"gap in the {end}: {name}", size="small")


def continuum_plot(flow: "xr.Dataset", where: Where) -> Figure:
    drawn = panels(where, 2, (7.5, 6), columns=1, sharex=True)
    (upper, lower), flow = drawn.axes, flow.sortby("scale")
    if drawn.is_own and (place := upper.get_subplotspec()):
        place.get_gridspec().set_height_ratios([3, 1])
    style, fields = (
        "-" if flow.sizes["scale"] > 12 else "o-",
        flow["ultraviolet_field"].values.tolist(),
    )
    for n, field in enumerate(dict.fromkeys(fields)):
        own = flow["curves"].values[np.equal(fields, field)]
        upper.plot(flow["scale"], own.T, style, color=colour(n))[0].set_label(field)
    upper.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize="small"
    )
    top = max(float(flow[x].max()) for x in ("gaps", *_ENDS)) or 1
    upper.set_ylim(-0.04 * top, 1.04 * top)
    lower.plot(flow["scale"], flow["g"], style, color=ink())
    for end in _ENDS:
        _tower(upper, flow, end)
        lower.axhline(flow.attrs[f"{end}_g"], **guide())
    lower.set(xlabel=r"scale $\ln 4N - \pi\eta$", ylabel="$g$")
    for ax in drawn.axes:
        ax.margins(x=0)
    drawn.entitle(flow.attrs["title"])
    return drawn.figure

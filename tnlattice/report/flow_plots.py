"""The figure of a flow in the continuum, from its dataset."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from tnlattice.report.plots import Where, colour, guide, ink, panels
from tnlattice.report.tables import fraction

if TYPE_CHECKING:
    import xarray as xr

_ENDS = {"ultraviolet": "start", "infrared": "end"}


def _tower(ax: Axes, flow: "xr.Dataset", end: str, label: str) -> None:
    """As the ticks of one side, each with the number of curves that end there."""
    levels, low, high = np.unique(flow[end].values), *ax.get_ylim()
    counts = np.isclose(levels[:, None], flow[_ENDS[end]].values).sum(axis=1)
    texts = [fraction(x) + f" ×{n}" * int(n > 1) for x, n in zip(levels, counts, strict=True)]
    # A tick that would run into the one below it goes without its text.
    places, last = ax.yaxis.get_transform().transform(np.array([low, high, *levels])), -np.inf
    for n, place in enumerate(places[2:] / (places[1] - places[0])):
        texts[n], last = (texts[n], place) if place - last > 0.03 else ("", last)
    side = ax if end == "ultraviolet" else ax.secondary_yaxis("right")
    side.set_yticks(levels, texts, size="x-small")
    side.set_ylabel(label, size="small")


def _of_column(upper: Axes, lower: Axes, flow: "xr.Dataset") -> None:
    top = max(float(flow[x].max()) for x in ("gaps", *_ENDS)) or 1
    upper.set_ylim(-0.04 * top, 1.04 * top)
    for end in _ENDS:
        name = flow.attrs.get(f"{end}_weights", flow.attrs[f"{end}_labels"])
        _tower(upper, flow, end, f"gap in the {end}: {name}")
        lower.axhline(flow.attrs[f"{end}_g"], **guide())
    lower.set(xlabel=r"scale $\ln 4N - \pi\eta$", ylabel="$g$")


def _of_bulk(upper: Axes, lower: Axes, flow: "xr.Dataset") -> None:
    """The energies of kinks grow like mR, so their axis turns logarithmic."""
    is_massive, unit = not flow.attrs["infrared_c"], r"2\pi" if flow.attrs["periodic"] else r"\pi"
    shown = [flow[x] for x in ("energies", *_ENDS)[: 3 - is_massive]]
    low, top = min(float(x.min()) for x in shown), max(float(x.max()) for x in shown)
    sides = [upper, upper.twinx()] if is_massive else [upper]
    for ax in sides:
        ax.set(yscale="asinh" if is_massive else "linear", ylim=(low - 0.1, 1.04 * top + 0.1))
        ax.yaxis.set_minor_locator(NullLocator())
    for ax in sides[1:]:
        ax.set_ylabel(f"$ER/{unit}$, infrared: {flow.attrs['infrared_name']}", size="small")
        ticks = [x for x in (0, 1, 2, 5, 10, 20, 50, 100, 200, 500, 1000) if x < top]
        ax.set_yticks(ticks, list(map(str, ticks)), size="x-small")
    for end in list(_ENDS)[: 2 - is_massive]:
        _tower(upper, flow, end, f"$ER/{unit}$, {end}: {flow.attrs[f'{end}_name']}")
    for end in _ENDS if flow.attrs["periodic"] else ():
        lower.axhline(flow.attrs[f"{end}_c"], **guide())
    lower.set(xlabel="$mR$", ylabel="$c$", xscale="log")


def flow_plot(flow: "xr.Dataset", where: Where) -> Figure:
    is_bulk, drawn = "length" in flow.dims, panels(where, 2, (7.5, 6), columns=1, sharex=True)
    axis, beneath = ("length", "central_charge") if is_bulk else ("scale", "g")
    (upper, lower), flow = drawn.axes, flow.sortby(axis)
    if drawn.is_own and (place := upper.get_subplotspec()):
        place.get_gridspec().set_height_ratios([3, 1])
    style = "-" if flow.sizes[axis] > 12 else "o-"
    fields = flow["ultraviolet_field"].values.tolist()
    for n, field in enumerate(dict.fromkeys(fields)):
        own = flow["curves"].values[np.equal(fields, field)]
        upper.plot(flow[axis], own.T, style, color=colour(n))[0].set_label(field)
    upper.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False, fontsize="small"
    )
    lower.plot(flow[axis], flow[beneath], style, color=ink())
    (_of_bulk if is_bulk else _of_column)(upper, lower, flow)
    first, last = flow[axis].values[[0, -1]]
    for ax in drawn.axes:
        ax.set(xscale=lower.get_xscale(), xlim=(first, last) if first < last else None)
    drawn.entitle(flow.attrs["title"])
    return drawn.figure

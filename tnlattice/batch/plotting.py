"""A stored scan as a figure."""

from itertools import product

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from tnlattice._errors import InputError
from tnlattice.batch.scanfile import ANGLES
from tnlattice.lattice.rsos import RSOS
from tnlattice.report.plots import Panels, Where, colour, gap_label, panels

_MOST_PANELS, _MOST_IN_LEGEND = 24, 12
_NO_GAP = 1e-8
_SYMBOLS = {
    "u": "u",
    "mu": r"\mu",
    "xi_left": r"\xi_\mathrm{left}",
    "xi_right": r"\xi_\mathrm{right}",
    "xi_seam": r"\xi_\mathrm{seam}",
    "size": "N",
}


def _lam(dataset: xr.Dataset) -> float:
    return RSOS(dataset.attrs["model"], int(dataset.attrs["fusion"])).lam


def _along(dataset: xr.Dataset, name: str) -> tuple[np.ndarray, str]:
    """The numbers of an axis and their symbol; angles are in units of λ."""
    if name not in ANGLES:
        return dataset[name].values, _SYMBOLS.get(name, name)
    lam = _lam(dataset)
    if f"{name}_imag" not in dataset.coords:
        return dataset[name].values / lam, rf"{_SYMBOLS[name]}/\lambda"
    parts = {"Re": dataset[f"{name}_real"].values, "Im": dataset[f"{name}_imag"].values}
    part = max(parts, key=lambda key: np.ptp(parts[key]))
    return parts[part] / lam, rf"\mathrm{{{part}}}\,{_SYMBOLS[name]}/\lambda"


def _caption(dataset: xr.Dataset, name: str, index: int) -> str:
    values, symbol = _along(dataset, name)
    if name not in _SYMBOLS:
        return f"{name} {values[index]}"
    if f"{name}_imag" in dataset.coords:  # both parts, since either may be what differs
        values = (dataset[f"{name}_real"] + 1j * dataset[f"{name}_imag"]).values / _lam(dataset)
        symbol = rf"{_SYMBOLS[name]}/\lambda"
    if name == "size":
        return f"$N$ = {values[index]}"
    digits = next((n for n in range(4, 19) if _tells_apart(values, n)), 19)
    return f"${symbol}$ = {values[index]:.{digits}g}".replace("j", "i")


def _tells_apart(values: np.ndarray, digits: int) -> bool:
    return len({f"{x:.{digits}g}" for x in values}) == len(values)


def _with_all_axes(dataset: xr.Dataset) -> xr.Dataset:
    """Selecting one value of an axis drops the axis. It comes back with the length one."""
    for name in [x for x in (*_SYMBOLS, "level") if x in dataset.coords and x not in dataset.dims]:
        parts = [f"{name}_{x}" for x in ("real", "imag") if f"{name}_{x}" in dataset.coords]
        dataset = dataset.reset_coords(parts).expand_dims(name)
        dataset = dataset.assign_coords({x: (name, dataset[x].values.ravel()[:1]) for x in parts})
    return dataset


def _is_geometric(sizes: np.ndarray) -> bool:
    """Whether rising sizes lie more evenly on a logarithmic axis."""
    steps = np.diff([sizes, np.log(sizes)])
    return len(sizes) > 2 and bool(np.diff(steps.min(axis=1) / steps.max(axis=1))[0] > 0)


def _label(variable: str) -> str:
    return gap_label() if variable == "scaled_gaps" else variable


def _laid_out(
    dataset: xr.Dataset, drawn: list[str], where: Where
) -> tuple[Panels, list[dict[str, int]]]:
    """A panel for every value of the axes that are not drawn, with its place on them."""
    sizes = {str(x): n for x, n in dataset["status"].sizes.items() if x not in drawn and n > 1}
    sizes.pop("level", None)
    places = [dict(zip(sizes, x, strict=True)) for x in product(*map(range, sizes.values()))]
    if len(places) > _MOST_PANELS:
        raise InputError(
            f"this would take {len(places)} panels, past {_MOST_PANELS}: select a part with xarray"
        )
    width = min([4, *sizes.values()][-1], 4, len(places))
    size = 2.2 + 2.8 * width, 1.2 + 2.4 * -(-len(places) // width)
    made = panels(where, len(places), size, width, sharex=True, sharey=True)
    for ax, place in zip(made.axes, places, strict=True):
        ax.set_title(", ".join(_caption(dataset, *item) for item in place.items()))
    made.entitle(f"{dataset.attrs['model']}, fusion {dataset.attrs['fusion']}")
    return made, places


def _sorted(dataset: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray, str]:
    """The order of an axis, its numbers in that order, and the scale that suits them."""
    positions = _along(dataset, name)[0]
    order = np.argsort(positions)
    is_log = name == "size" and _is_geometric(positions[order])
    return order, positions[order], "log" if is_log else "linear"


def _lines(dataset: xr.Dataset, variable: str, against: str, where: Where) -> Figure:
    made, places = _laid_out(dataset, [against], where)
    order, positions, scale = _sorted(dataset, against)
    for ax, place in zip(made.axes, places, strict=True):
        table = dataset[variable].isel(place).transpose(..., against, "level").values
        tracks = table.reshape(len(order), -1)[order].T
        for level, track in zip(dataset["level"].values.tolist(), tracks, strict=True):
            ax.plot(positions, track, ".-", color=colour(level), label=str(level))
        ax.set_xscale(scale)
    entries = [x[:_MOST_IN_LEGEND] for x in made.axes[0].get_legend_handles_labels()]
    if made.is_own:
        made.figure.legend(*entries, title="level", loc="outside right center")
    else:
        made.axes[-1].legend(*entries, title="level")
    made.label(f"${_along(dataset, against)[1]}$", _label(variable))
    return made.figure


def _edges(positions: np.ndarray, scale: str) -> np.ndarray:
    """Of the cells around these points."""
    x = np.log(positions) if scale == "log" else positions.astype(float)
    x = np.r_[2 * x[0] - x[1], x, 2 * x[-1] - x[-2]]
    middles = (x[1:] + x[:-1]) / 2
    return np.exp(middles) if scale == "log" else middles


def _telling_level(dataset: xr.Dataset, variable: str) -> int:
    """The lowest, or for a gap the lowest that lies above the ground state at most points."""
    levels = dataset["level"].values
    gaps = dataset["scaled_gaps"].transpose("level", ...).values.reshape(len(levels), -1)
    counts = (np.abs(gaps) > _NO_GAP).sum(axis=1)
    return int(levels[(counts > counts.max() / 2).argmax() if "gap" in variable else 0])


def _heat_map(dataset: xr.Dataset, variable: str, drawn: list[str], where: Where) -> Figure:
    level = _telling_level(dataset, variable)
    data = dataset[variable].where(dataset["converged"]).sel(level=level)
    finite = data.values[np.isfinite(data.values)]
    if not len(finite):
        raise InputError(f"level {level} has no {variable}: choose another level or variable")
    made, places = _laid_out(dataset, drawn, where)
    (across, x, x_scale), (up, y, y_scale) = (_sorted(dataset, name) for name in drawn)
    edges = _edges(x, x_scale), _edges(y, y_scale)
    norm = Normalize(finite.min(), finite.max())
    for ax, place in zip(made.axes, places, strict=True):
        table = data.isel(place).transpose(..., *drawn).values.reshape(len(across), len(up))
        mesh = ax.pcolormesh(*edges, table[np.ix_(across, up)].T, norm=norm)
        ax.set(xscale=x_scale, yscale=y_scale)
    name = "scaled gap" if variable == "scaled_gaps" else variable
    made.figure.colorbar(mesh, ax=made.axes, label=f"{name} of level {level}")
    made.label(*(f"${_along(dataset, name)[1]}$" for name in drawn))
    return made.figure


def scan_plot(
    dataset: xr.Dataset,
    variable: str = "scaled_gaps",
    against: str | None = None,
    level: int | None = None,
    ax: Where = None,
) -> Figure:
    """One level over the two longest numeric axes, or each level `against` one axis.

    Every value of the other axes gets a panel.
    """
    dataset = _with_all_axes(dataset)
    drawable = [str(name) for name, data in dataset.data_vars.items() if "level" in data.dims]
    if variable not in drawable:
        raise InputError(f"cannot plot {variable!r}: choose from {', '.join(drawable)}")
    numeric = [str(name) for name in dataset["energies"].dims if name in _SYMBOLS]
    if against and against not in numeric:
        raise InputError(f"cannot plot against {against!r}: choose from {', '.join(numeric)}")
    if not dataset["converged"].any():
        raise InputError("no point of this scan has finished: run it first")
    if level is not None:
        if level not in (levels := dataset["level"].values):
            raise InputError(f"there is no level {level}: choose from {levels[0]} to {levels[-1]}")
        dataset = dataset.sel(level=[level])
    longest = sorted(numeric, key=lambda name: -dataset.sizes[name])
    # Complex angles may share the part that is drawn, and then their cells would coincide.
    spread = [x for x in longest if 1 < len(set(_along(dataset, x)[0])) == dataset.sizes[x]]
    if against or len(spread) < 2:
        return _lines(dataset, variable, against or longest[0], ax)
    return _heat_map(dataset, variable, sorted(spread[:2], key=numeric.index), ax)

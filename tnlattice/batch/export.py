"""A stored scan as CSV, or as a figure."""

from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from tnlattice._errors import InputError
from tnlattice.batch.scanfile import ANGLES
from tnlattice.batch.storage import write_atomically
from tnlattice.lattice.rsos import RSOS
from tnlattice.report.plots import GAP_LABEL, colour, new_figure

_MOST_PANELS = 24
_SYMBOLS = {
    "u": "u",
    "mu": r"\mu",
    "xi_left": r"\xi_\mathrm{left}",
    "xi_right": r"\xi_\mathrm{right}",
    "size": "N",
}


def write_csv(dataset: xr.Dataset, path: Path) -> None:
    """One line for each level of each point."""
    frame = dataset.to_dataframe(dim_order=dataset["energies"].dims)
    write_atomically(path, frame.to_csv)


def _along(dataset: xr.Dataset, name: str) -> tuple[np.ndarray, str]:
    """The numbers of an axis and their symbol; angles are in units of λ."""
    if name not in ANGLES:
        return dataset[name].values, _SYMBOLS.get(name, name)
    lam = RSOS(dataset.attrs["model"], int(dataset.attrs["fusion"])).lam
    if f"{name}_imag" not in dataset.coords:
        return dataset[name].values / lam, rf"{_SYMBOLS[name]}/\lambda"
    parts = {"Re": dataset[f"{name}_real"].values, "Im": dataset[f"{name}_imag"].values}
    part = max(parts, key=lambda key: np.ptp(parts[key]))
    return parts[part] / lam, rf"\mathrm{{{part}}}\,{_SYMBOLS[name]}/\lambda"


def _caption(dataset: xr.Dataset, name: str, index: int) -> str:
    values, symbol = _along(dataset, name)
    return f"${symbol} = {values[index]:.4g}$" if name in _SYMBOLS else f"{name} {values[index]}"


def _is_geometric(sizes: np.ndarray) -> bool:
    """Whether rising sizes lie more evenly on a logarithmic axis."""
    steps = np.diff([sizes, np.log(sizes)])
    return len(sizes) > 2 and bool(np.diff(steps.min(axis=1) / steps.max(axis=1))[0] > 0)


def scan_plot(
    dataset: xr.Dataset, variable: str = "scaled_gaps", against: str | None = None
) -> Figure:
    """Each level against one axis, with a panel for every value of the others."""
    drawable = [str(name) for name, data in dataset.data_vars.items() if "level" in data.dims]
    if variable not in drawable:
        raise InputError(f"cannot plot {variable!r}: choose from {', '.join(drawable)}")
    axes = [str(name) for name in dataset["status"].dims]
    numeric = [name for name in axes if name in _SYMBOLS]
    against = against or max(numeric, key=lambda name: dataset.sizes[name])
    if against not in numeric:
        raise InputError(f"cannot plot against {against!r}: choose from {', '.join(numeric)}")
    if not dataset["converged"].any():
        raise InputError("no point of this scan has finished: run it first")
    others = [name for name in axes if name != against and dataset.sizes[name] > 1]
    panels = list(product(*(range(dataset.sizes[name]) for name in others)))
    if len(panels) > _MOST_PANELS:
        raise InputError(
            f"this would take {len(panels)} panels, past {_MOST_PANELS}: select a part with xarray"
        )
    width = min(
        len(panels), dataset.sizes[others[-1]] if others and dataset.sizes[others[-1]] <= 4 else 4
    )
    height = -(-len(panels) // width)
    figure = new_figure(2.2 + 2.8 * width, 1.2 + 2.4 * height)
    grid = figure.subplots(height, width, sharex=True, sharey=True, squeeze=False).ravel()
    positions, symbol = _along(dataset, against)
    order = np.argsort(positions)
    for ax, panel in zip(grid, panels, strict=False):
        chosen = dict(zip(others, panel, strict=True))
        table = (
            dataset[variable]
            .isel(chosen)
            .transpose(..., against, "level")
            .values.reshape(len(order), -1)
        )
        for level, track in enumerate(table[order].T):
            ax.plot(
                positions[order], track, ".-", ms=2.5, lw=1, color=colour(level), label=str(level)
            )
        ax.set_title(", ".join(_caption(dataset, *item) for item in chosen.items()), fontsize=9)
        ax.tick_params(direction="in")
        if against == "size" and _is_geometric(positions[order]):
            ax.set_xscale("log")
    for ax in grid[len(panels) :]:
        ax.set_visible(False)
    figure.legend(
        *(x[:12] for x in grid[0].get_legend_handles_labels()),
        title="level",
        loc="outside right center",
        frameon=False,
    )
    figure.suptitle(f"{dataset.attrs['model']}, fusion {dataset.attrs['fusion']}", fontsize=11)
    figure.supxlabel(f"${symbol}$", fontsize=11)
    figure.supylabel(GAP_LABEL if variable == "scaled_gaps" else variable, fontsize=11)
    return figure

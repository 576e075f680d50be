"""The figure of an eigenvalue's zeros."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tnlattice.report.plots import colour, panels


def zeros_plot(title: str, zeros: np.ndarray, middles: dict[str, float], ax: Axes | None) -> Figure:
    """All in units of λ. `middles` has the middle line of each analyticity strip, by its name."""
    figure, (ax,), _ = panels(ax, 1, (5.5, 4))
    for n, (name, middle) in enumerate(middles.items(), 1):
        ax.axvspan(middle - 1, middle + 1, color=colour(n), alpha=0.15, lw=0, label=name)
        ax.axvline(middle, color=colour(n), ls=":")
    ax.plot(zeros.real, zeros.imag, ".", color=colour(0))
    ax.set(xlabel=r"$\mathrm{Re}\,u/\lambda$", ylabel=r"$\mathrm{Im}\,u/\lambda$", title=title)
    ax.margins(y=0.2)
    ax.legend(loc="upper center", ncols=2, frameon=False)
    return figure

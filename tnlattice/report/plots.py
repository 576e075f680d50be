"""Figures of extrapolations and flows. They use no pyplot state unless a notebook is running."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import rcParams
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpecBase

from tnlattice._errors import InputError
from tnlattice.report.tables import fraction

Where = Axes | Sequence[Axes] | np.ndarray | None  # to draw in


def gap_label(unit: str = r"2\pi\sin gu") -> str:
    return rf"scaled gap $(E_n - E_0)\,N\,/\,{unit}$"


def colour(index: int) -> str:
    """From the colour cycle of the style that is in force."""
    return to_hex(f"C{index}")


def ink() -> str:
    """Black, or what the style has in its place."""
    return to_hex(rcParams["text.color"])


def guide() -> dict[str, Any]:
    """The style of a line that only leads the eye."""
    return {"color": rcParams["grid.color"], "lw": rcParams["grid.linewidth"], "ls": ":"}


def new_figure(width: float, height: float) -> Figure:
    if "IPython" in sys.modules and (shell := sys.modules["IPython"].get_ipython()):
        from IPython.core.pylabtools import select_figure_formats

        # A bare Figure shows in a notebook only once a formatter for it is registered.
        if "matplotlib.pyplot" not in sys.modules:
            select_figure_formats(shell, {"png"})
    return Figure(figsize=(width, height), layout="constrained")


class Panels(NamedTuple):
    figure: Figure
    axes: list[Axes]
    is_own: bool  # False if the figure is the user's, whose titles and margins are then left alone

    def entitle(self, title: str) -> None:
        if self.is_own:
            self.figure.suptitle(title)

    def label(self, x: str, y: str) -> None:
        """What all panels show."""
        if self.is_own and len(self.axes) > 1:
            self.figure.supxlabel(x, size=rcParams["axes.labelsize"])
            self.figure.supylabel(y, size=rcParams["axes.labelsize"])
        else:
            for ax in self.axes:
                ax.set(xlabel=x, ylabel=y)


def _root(ax: Axes) -> Figure:
    """A subfigure cannot be saved."""
    figure = ax.figure
    while not isinstance(figure, Figure):
        figure = figure.figure
    return figure


def _divided(ax: Axes, rows: int, columns: int, ratios: Sequence[float] | None) -> GridSpecBase:
    """A grid in the place of these axes, which go."""
    figure, place, box = ax.figure, ax.get_subplotspec(), ax.get_position()
    ax.remove()
    if place is not None:
        return place.subgridspec(rows, columns, width_ratios=ratios)
    sides: dict[str, Any] = {"left": box.x0, "right": box.x1, "bottom": box.y0, "top": box.y1}
    return figure.add_gridspec(rows, columns, width_ratios=ratios, **sides)


def panels(
    where: Where,
    count: int,
    size: tuple[float, float],
    columns: int | None = None,
    ratios: Sequence[float] | None = None,
    **shared: Any,
) -> Panels:
    """The given axes, parts of the one that is given, or those of a new figure of this size."""
    columns = columns or count
    rows = -(-count // columns)
    if where is None:
        figure = new_figure(*size)
        grid: GridSpecBase = figure.add_gridspec(rows, columns, width_ratios=ratios)
    else:
        given = np.ravel(np.array(where, object)).tolist()
        if len(given) not in (1, count) or not all(isinstance(x, Axes) for x in given):
            several = f", or a sequence of {count}" if count > 1 else ""
            raise InputError(f"ax must be one matplotlib Axes{several}, not {where!r}")
        figure = _root(given[0])
        if len(given) == count:
            return Panels(figure, given, False)
        grid = _divided(given[0], rows, columns, ratios)
    axes = np.ravel(grid.subplots(squeeze=False, **shared)).tolist()
    for spare in axes[count:]:
        spare.set_visible(False)
    return Panels(figure, axes[:count], where is None)


class Curve(NamedTuple):
    inverse_sizes: np.ndarray
    values: np.ndarray


class Tower(NamedTuple):
    """Distinct gaps, and how often each occurs."""

    gaps: np.ndarray
    counts: np.ndarray


class Convergence(NamedTuple):
    """Levels at several sizes, and where they go."""

    title: str
    sizes: np.ndarray
    sequences: np.ndarray  # [size, level]
    fits: Sequence[Curve | None]
    gaps: np.ndarray
    errors: np.ndarray
    exact: Tower | None


def _own(ax: Where) -> tuple[Figure, Axes]:
    made = panels(ax, 1, (5.5, 4))
    return made.figure, made.axes[0]


def _legend_above(ax: Axes) -> None:
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        frameon=False,
        borderaxespad=0.1,
    )


def fits_plot(result: Convergence, ax: Where) -> Figure:
    figure, ax = _own(ax)
    reach = 1.04 / result.sizes.min()
    # Exact copies of a level lie on top of each other, and share a colour.
    shades = np.cumsum(np.abs(np.diff(result.sequences[-1], prepend=0)) > 1e-7)
    for sequence, fit, shade in zip(result.sequences.T, result.fits, shades, strict=True):
        ax.plot(1 / result.sizes, sequence, ".", color=colour(shade))
        if fit is not None:
            ax.plot(fit.inverse_sizes, fit.values, color=colour(shade))
    if result.exact is not None:
        exact = result.exact.gaps
        ax.hlines(exact, 0, reach, zorder=0, **guide())
        ax.plot(0 * exact, exact, ">", color=ink(), clip_on=False, label="exact", zorder=3)
    ax.plot([], [], ".", color=ink(), label="lattice")
    ax.plot([], [], color=ink(), label="fit")
    ax.set(xlim=(0, reach), xlabel="$1/N$", ylabel="scaled gap")
    _legend_above(ax)
    return figure


def distance_plot(result: Convergence, ax: Where) -> Figure:
    """A power of N is a straight line here. Below its error a distance says nothing."""
    figure, ax = _own(ax)
    shades = np.cumsum(np.diff(result.gaps, prepend=0) > 2 * result.errors)
    levels = zip(result.sequences.T, result.gaps, result.errors, shades, strict=True)
    for sequence, gap, error, shade in list(levels)[1:]:
        distance = np.abs(sequence - gap)
        seen = distance > error
        ax.plot(result.sizes[seen], distance[seen], ".-", color=colour(shade))
    ax.axhline(result.errors.max(), label="largest error", **guide())
    ax.plot([], [], ".-", color=ink(), label="lattice")
    ax.set(xlim=(result.sizes[0] / 2, 2.0 * result.sizes[-1]), xscale="log", yscale="log")
    ax.set(xlabel="$N$", ylabel="distance of the scaled gap from its limit")
    _legend_above(ax)
    return figure


def tower_plot(result: Convergence, ax: Where) -> Figure:
    """One dot per level, side by side where the data cannot tell levels apart."""
    figure, ax = _own(ax)
    known = np.isfinite(result.errors)
    gaps, errors = result.gaps[known], result.errors[known]
    copies, first = np.ones(len(gaps)), 0
    for n in range(1, len(gaps)):
        if gaps[n] - gaps[first] > min(2 * (errors[n] + errors[first]), 0.1) + min(
            0.01, 100 * errors.max()
        ):
            first = n
        copies[n] = n - first + 1
    ax.errorbar(copies, gaps, errors, fmt="o", color=colour(0), label="extrapolated")
    widest = copies.max()
    if result.exact is not None:
        exact, counts = result.exact
        ax.hlines(exact, 0.6, counts + 0.4, colors=ink(), zorder=0, label="exact")
        twin = ax.secondary_yaxis("right")
        twin.set_ticks(exact, [fraction(gap) for gap in exact])
        widest = max(widest, counts.max())
    ax.set(
        xlim=(0.3, widest + 0.7),
        xticks=np.arange(1, widest + 1),
        xlabel="degeneracy",
        ylabel="gap at $N = \\infty$",
    )
    _legend_above(ax)
    return figure


def extrapolation_plot(
    result: Convergence, approach: Callable[[Convergence, Axes], Figure], ax: Where = None
) -> Figure:
    shared = approach is fits_plot
    made = panels(ax, 2, (8, 4.4), ratios=(2, 1), sharey=shared)
    left, right = made.axes
    approach(result, left)
    tower_plot(result, right)
    if left.get_shared_y_axes().joined(left, right):
        right.set_ylabel("")
    made.entitle(result.title)
    return made.figure


def flow_plot(values: np.ndarray, gaps: np.ndarray, unit: str, ax: Where) -> Figure:
    figure, ax = _own(ax)
    imaginary = np.ptp(values.imag) > np.ptp(values.real)
    for level, track in enumerate(gaps.real.T):
        ax.plot(values.imag if imaginary else values.real, track, color=colour(level))
    ax.set(xlabel="imaginary part of the parameter" if imaginary else "parameter")
    ax.set_ylabel(gap_label(unit))
    ax.margins(x=0)
    return figure


def profile_plot(
    title: str, heights: np.ndarray, entropy: np.ndarray, charge: float, ax: Where = None
) -> Figure:
    made = panels(ax, 2, (8, 3.8))
    left, right = made.axes
    for index, height in enumerate(np.flatnonzero(heights.max(axis=0))):
        left.plot(heights[:, height], ".", color=colour(index), label=f"height {height + 1}")
    left.set(xlabel="vertex", ylabel="probability")
    _legend_above(left)
    right.plot(entropy, ".", color=colour(0), label="lattice")
    if np.isfinite(charge):
        size = len(entropy) - 1
        x, middle = np.arange(1, size), entropy[size // 2 - 1 : size // 2 + 1].mean()
        curve = middle + charge / 6 * np.log(np.sin(np.pi * x / size))
        right.plot(x, curve, color=colour(1), label=f"$c = {charge:.3f}$")
    right.set(xlabel="vertex", ylabel="entanglement entropy")
    _legend_above(right)
    made.entitle(title)
    return made.figure

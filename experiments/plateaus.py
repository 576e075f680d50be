"""Sweep a real ξ through a whole period at 10^6 faces, and compare with the conformal towers."""

import numpy as np
from common import IMAGES, table

import tnlattice as tn
from tnlattice.report.plots import colour, new_figure

SIZE, LEVELS, LEVEL, END, POINTS_PER_UNIT = 10**6, 4, 2, 3, 4


def sweep(graph: str) -> tuple[np.ndarray, np.ndarray, list[object]]:
    """A column of level 2 before the end 3. At p = 2 it has θ = ξ/λ, and poles at whole θ."""
    model = tn.RSOS(graph)
    g = model.coxeter
    thetas = (np.arange(g * POINTS_PER_UNIT) + 0.2) / POINTS_PER_UNIT
    gaps, misses = np.full((len(thetas), LEVELS), np.nan), []
    for row, theta in zip(gaps, thetas, strict=True):
        operator = tn.DoubleRow(model, SIZE, right=tn.Boundary(END, [(LEVEL, theta * model.lam)]))
        row[:] = tn.spectrum(operator, LEVELS, strict=False).scaled_gaps
        l = max(int(np.ceil(2 - min(theta, g - theta))), LEVEL + 4 - g, 0)
        expected = tn.predict(model, right=tn.Coset(LEVEL - l + 1, END, l), levels=LEVELS).gaps
        misses.append(np.abs(row - expected).max())
    return thetas, gaps, [graph, len(thetas), np.isnan(misses).sum(), f"{np.nanmax(misses):.0e}"]


if __name__ == "__main__":
    figure, rows = new_figure(8, 3.4), []
    for axes, graph in zip(figure.subplots(1, 2, sharey=True), ("A4", "A5"), strict=True):
        thetas, gaps, row = sweep(graph)
        for level in range(1, LEVELS):
            axes.plot(thetas, gaps[:, level], "o", ms=7 - 1.5 * level, color=colour(level - 1))
        axes.set(title=graph, xlabel=r"$\xi/\lambda$")
        rows.append(row)
    figure.supylabel("scaled gap", fontsize=10)
    figure.savefig(IMAGES / "plateaus.png", dpi=110)
    table("Plateaus", ["graph", "points", "refused", "furthest from the plateau's tower"], rows)

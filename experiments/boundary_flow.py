"""Boundary flows of A4 and A5, with matrix product states.

    python experiments/boundary_flow.py

At odd N the boundary (1, 1, 2) is given ξ = iy. The levels depend on x = g y − ln N alone, and
tend to those of the vacuum as x falls.
"""

import numpy as np
from common import IMAGES, table

import tnlattice as tn
from tnlattice.report.plots import GAP_LABEL, colour, new_figure

SIZES = {"A4": (33, 97, 257), "A5": (33, 97, 257)}
POINTS, LEVELS, ACCURACY = np.linspace(5, -3, 9), 3, 1e-2


def gaps(model: tn.RSOS, size: int) -> np.ndarray:
    def operator(x: float) -> tn.DoubleRow:
        xi = 1j * (x + np.log(size)) / model.coxeter
        return tn.DoubleRow(model, size, None, tn.Coset(1, 1, 2, xi=xi))

    return tn.follow(operator, POINTS, LEVELS, solver="mps", accuracy=ACCURACY).scaled_gaps


def main() -> None:
    figure, rows = new_figure(8, 3.8), []
    for ax, (graph, sizes) in zip(figure.subplots(1, 2, sharey=True), SIZES.items(), strict=True):
        model = tn.RSOS(graph)
        flows = [gaps(model, size) for size in sizes]
        for index, (size, flow) in enumerate(zip(sizes, flows, strict=True)):
            lines = ax.plot(POINTS, flow[:, 1:], ".-", lw=1, color=colour(index))
            lines[0].set_label(f"$N = {size}$")
            ends = [", ".join(f"{x:.2f}" for x in flow[n, 1:]) for n in (0, -1)]
            rows.append([graph, size, *ends, f"{np.abs(flow - flows[-1]).max():.3f}"])
        ax.set(title=graph, xlabel=rf"$x = {model.coxeter}y - \ln N$")
    figure.axes[0].set_ylabel(GAP_LABEL)
    figure.axes[0].legend(frameon=False)
    figure.savefig(IMAGES / "boundary-flow.png")
    header = ["graph", "N", "gaps at x = 5", "gaps at x = −3", "distance from the largest N"]
    table("The two ends, and the collapse", header, rows)


if __name__ == "__main__":
    main()

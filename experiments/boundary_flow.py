"""The boundary flow of A4 from the character of weight 1/10 to the vacuum's.

    python experiments/boundary_flow.py

At odd N the boundary (1, 1, 2) is given ξ = iy, and x = 5y − ln N falls from 8 to its least value.
"""

import numpy as np
from common import IMAGES, table

import tnlattice as tn
from tnlattice.report.plots import GAP_LABEL, colour, new_figure

MODEL, SIZES, LEVELS = tn.RSOS("A4"), (11, 17, 23), 8


def flow(size: int) -> tn.Flow:
    def operator(x: float) -> tn.DoubleRow:
        return tn.DoubleRow(MODEL, size, None, tn.Coset(1, 1, 2, xi=1j * (x + np.log(size)) / 5))

    return tn.follow(operator, np.linspace(8, -np.log(size), 45), LEVELS)


def main() -> None:
    flows = [flow(size) for size in SIZES]
    towers = tn.predict(MODEL, None, "2,2,0", levels=LEVELS), tn.predict(MODEL, levels=40)
    last = flows[-1]
    rows = [
        [
            n,
            f"{last.scaled_gaps[0, n]:.3f}",
            f"{towers[0].gaps[n]:.0f}",
            rank,
            f"{last.scaled_gaps[-1, n]:.3f}",
            f"{towers[1].gaps[rank]:.0f}",
        ]
        for n, rank in enumerate(last.ranks[-1])
    ]
    header = [
        "level at x = 8",
        "gap",
        "in the 1/10 tower",
        "level at y = 0",
        "gap",
        "in the vacuum tower",
    ]
    table(f"The map between the two ends, N = {SIZES[-1]}", header, rows)

    grid = np.linspace(-2, 8, 41)
    first_gaps = [np.interp(grid, x.values[::-1], x.scaled_gaps[::-1, 1]) for x in flows]
    spreads = [f"{np.abs(gaps - first_gaps[-1]).max():.3f}" for gaps in first_gaps[:-1]]
    table(
        f"Collapse: the first gap's largest distance from N = {SIZES[-1]}",
        [f"N = {n}" for n in SIZES[:-1]],
        [spreads],
    )

    figure = new_figure(8, 3.8)
    against_y, against_x = figure.subplots(1, 2, sharey=True)
    for index, (size, found) in enumerate(zip(SIZES, flows, strict=True)):
        style = {"lw": 1, "color": colour(index)}
        against_y.plot(found.values + np.log(size), found.scaled_gaps[:, 1:4], **style)
        against_x.plot(found.values, found.scaled_gaps[:, 1:4], **style)[0].set_label(
            f"$N = {size}$"
        )
    against_y.set(xlabel="$5y$", ylabel=GAP_LABEL)
    against_x.set(xlabel=r"$x = 5y - \ln N$")
    against_x.legend(frameon=False)
    figure.savefig(IMAGES / "boundary-flow.png")


if __name__ == "__main__":
    main()

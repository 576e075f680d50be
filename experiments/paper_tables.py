"""Both tables of Richard and Pearce, at their sizes and at larger ones, and central charges.

python experiments/paper_tables.py
"""

from fractions import Fraction

import numpy as np
from common import IMAGES, table

import tnlattice as tn

# From Section 5 of the paper. The lattice holds every level twice, and its first table lists one.
TABLES = [
    (
        "A4",
        "NS:1,1",
        range(10, 16),
        28,
        [0, 1.495, 1.994, 2.492, 2.993, 3.489, 3.504, 3.990, 4.077, 4.501],
    ),
    ("A5", "2,3,1", range(4, 10), 16, [0, 0.168, 0.675, 1.012, 1.183]),
]
CHARGES = [("A4", 2, 28), ("A5", 2, 20), ("A3", 1, 32), ("D4", 1, 24), ("A6", 3, 18)]


def main() -> None:
    for graph, ends, sizes, largest, printed in TABLES:
        model, levels = tn.RSOS(graph), 2 * len(printed)
        plain = tn.extrapolate(model, sizes, ends, ends, levels=levels, degree=4)
        same = tn.extrapolate(model, sizes, ends, ends, levels=levels)
        best = tn.extrapolate(model, range(sizes[0], largest + 1), ends, ends, levels=levels)
        assert best.prediction is not None
        exact = best.prediction.gaps
        rows = [
            [
                Fraction(exact[n]).limit_denominator(),
                f"{value:.3f}",
                f"{plain.gaps[n]:z.4f}",
                f"{same.gaps[n]:z.4f}",
                f"{best.gaps[n]:z.5f} ± {best.gap_errors[n]:.5f}",
            ]
            for n, value in zip(range(0, levels, 2), printed, strict=True)
        ]
        columns = np.repeat(printed, 2), plain.gaps, same.gaps, best.gaps
        rows.append(["worst miss", *(f"{np.abs(gaps - exact).max():.1e}" for gaps in columns)])
        header = [
            "exact",
            "the paper",
            f"degree 4, N ≤ {sizes[-1]}",
            f"default fit, N ≤ {sizes[-1]}",
            f"default fit, N ≤ {largest}",
        ]
        table(f"{graph}, {ends} on both sides", header, rows)
        best.plot().savefig(IMAGES / f"tower-{graph}.png")

    rows = []
    for graph, fusion, largest in CHARGES:
        model = tn.RSOS(graph, fusion)
        found, charge = (
            tn.extrapolate(model, range(4, largest + 1, 2), levels=1),
            model.theory.central_charge,
        )
        measured = f"{found.central_charge:.7f} ± {found.central_charge_error:.1e}"
        rows.append(
            [graph, fusion, largest, charge, measured, f"{found.central_charge - charge:+.1e}"]
        )
    table(
        "Central charges from the vacuum",
        ["graph", "p", "largest N", "exact", "extrapolated", "off by"],
        rows,
    )


if __name__ == "__main__":
    main()

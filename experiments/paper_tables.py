"""Both tables of Richard and Pearce, at their sizes and at far larger ones, and central charges.

python experiments/paper_tables.py
"""

import numpy as np
from common import IMAGES, table

import tnlattice as tn
from tnlattice.report.tables import fraction

# From Section 5 of the paper. The lattice holds every level twice, and its first table lists one.
A4_GAPS = [0, 1.495, 1.994, 2.492, 2.993, 3.489, 3.504, 3.990, 4.077, 4.501]
TABLES = [
    ("A4", "NS:1,1", range(10, 16), A4_GAPS),
    ("A5", "2,3,1", range(4, 10), [0, 0.168, 0.675, 1.012, 1.183]),
]
CHARGES = [("A4", 2), ("A5", 2), ("A3", 1), ("D4", 1), ("A6", 3)]


def gaps_table(graph: str, ends: str, sizes: range, printed: list[float]) -> None:
    model, levels = tn.RSOS(graph), 2 * len(printed)
    plain, same, best = (
        tn.extrapolate(model, x, ends, ends, levels=levels, degree=degree)
        for x, degree in [(sizes, 4), (sizes, None), (None, None)]
    )
    assert best.prediction is not None
    exact = best.prediction.gaps
    rows = [
        [fraction(exact[n]), f"{value:.3f}", f"{plain.gaps[n]:z.4f}", f"{same.gaps[n]:z.4f}",
         f"{best.gaps[n]:z.11f} ± {best.gap_errors[n]:.0e}"]
        for n, value in zip(range(0, levels, 2), printed, strict=True)
    ]  # fmt: skip
    columns = np.repeat(printed, 2), plain.gaps, same.gaps, best.gaps
    rows.append(["worst miss", *(f"{np.abs(gaps - exact).max():.1e}" for gaps in columns)])
    small = [f"{fit}, N ≤ {sizes[-1]}" for fit in ("degree 4", "default fit")]
    table(f"{graph}, {ends} on both sides", ["exact", "the paper", *small, "no sizes given"], rows)
    best.plot().savefig(IMAGES / f"tower-{graph}.png")


def charge_row(graph: str, fusion: int) -> list[object]:
    model = tn.RSOS(graph, fusion)
    found, exact = tn.extrapolate(model, levels=1), model.theory.central_charge
    measured = f"{found.central_charge:.11f} ± {found.central_charge_error:.0e}"
    return [graph, fusion, exact, measured, f"{found.central_charge - exact:+.0e}"]


if __name__ == "__main__":
    for arguments in TABLES:
        gaps_table(*arguments)
    header = ["graph", "p", "exact", "extrapolated", "off by"]
    table("Central charges from the vacuum", header, [charge_row(*x) for x in CHARGES])

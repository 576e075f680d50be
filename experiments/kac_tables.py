"""The whole Kac table of each N = 1 model from m = 3 to 6, measured on the lattice.

    python experiments/kac_tables.py

Each weight is the ground exponent of a boundary against the vacuum, less that of the vacuum.
"""

import numpy as np
from common import table

import tnlattice as tn
from tnlattice.report.tables import fraction


def measured(model: tn.RSOS, r: int, s: int) -> float:
    boundary = tn.Ramond(r, s) if (r + s) % 2 else tn.NS(r, s)
    return tn.extrapolate(model, right=boundary, levels=1).ground


def kac_table(m: int) -> None:
    model, theory = tn.RSOS(f"A{m + 1}"), tn.cft.SuperconformalTheory(m)
    vacuum, rs, ss = measured(model, 1, 1), range(1, m), range(m + 1, 0, -1)
    weights = np.array([[measured(model, r, s) - vacuum for r in rs] for s in ss])
    exact = np.array([[float(theory.weight(r, s)) for r in rs] for s in ss])
    rows = [
        [s, *(f"{x:z.9f} ({fraction(y)})" for x, y in zip(*both, strict=True))]
        for s, *both in zip(ss, weights, exact, strict=True)
    ]
    title = f"m = {m}: c = {-24 * vacuum:.9f}, worst miss {np.abs(weights - exact).max():.0e}"
    table(title, ["s", *(f"r = {r}" for r in rs)], rows)


if __name__ == "__main__":
    for m in range(3, 7):
        kac_table(m)

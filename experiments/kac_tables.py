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


def weights(m: int) -> tuple[float, np.ndarray]:
    """The vacuum's exponent, and the weights as [falling s, r]."""
    vacuum = measured(model := tn.RSOS(f"A{m + 1}"), 1, 1)
    grounds = [[measured(model, r, s) for r in range(1, m)] for s in range(m + 1, 0, -1)]
    return vacuum, np.array(grounds) - vacuum


def kac_table(m: int) -> None:
    theory, (vacuum, found) = tn.cft.SuperconformalTheory(m), weights(m)
    rs, ss = range(1, m), range(m + 1, 0, -1)
    exact = np.array([[float(theory.weight(r, s)) for r in rs] for s in ss])
    rows = [
        [s, *(f"{x:z.9f} ({fraction(y)})" for x, y in zip(*both, strict=True))]
        for s, *both in zip(ss, found, exact, strict=True)
    ]
    title = f"m = {m}: c = {-24 * vacuum:.9f}, worst miss {np.abs(found - exact).max():.0e}"
    table(title, ["s", *(f"r = {r}" for r in rs)], rows)


if __name__ == "__main__":
    for m in range(3, 7):
        kac_table(m)

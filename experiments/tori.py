"""Rings in the limit: their gaps and spins against the twisted torus functions.

python experiments/tori.py
"""

import sys

import numpy as np
from common import table

import tnlattice as tn
from tnlattice.scaling.prediction import torus_spins
from tnlattice.transfer.operators import row_of

LEVELS, SIZE = 20, 10**28


def misses(model: tn.RSOS, seam: str | None) -> list[float]:
    """Each level takes the nearest spin that its gap has left."""
    ring = tn.Periodic(model, SIZE, seam=seam)
    found = tn.spectrum(ring, LEVELS)
    limit = tn.predict(model, periodic=True, seam=seam, levels=LEVELS)
    left, apart = torus_spins(row_of(ring), limit), []
    for gap, spin in zip(limit.gaps.tolist(), found.spins.tolist(), strict=True):
        nearest = min(+left[gap], key=lambda x: abs(x - spin))
        left[gap][nearest] -= 1
        apart.append(abs(nearest - spin))
    own = [float(np.abs(found.scaled_gaps - limit.gaps).max()), max(apart)]
    print(ring, own, file=sys.stderr, flush=True)
    return own


def defects(model: tn.RSOS) -> list[str]:
    """Both labels of each, which are different seams on the lattice."""
    return ["{},{},{}".format(*x) for x in model.theory.kac_table()]


if __name__ == "__main__":
    plain = [tn.RSOS("A4"), tn.RSOS("A5"), tn.RSOS("D4", 1)]
    cases = [(x, [None]) for x in plain] + [(x, defects(x)) for x in (tn.RSOS("A4", 1), plain[0])]
    rows = [
        [
            model.graph,
            model.fusion,
            f"all {len(seams)}" if any(seams) else "none",
            *(f"{x:.0e}" for x in np.max([misses(model, x) for x in seams], axis=0)),
        ]
        for model, seams in cases
    ]
    table("Twenty levels at 10^28 faces", ["graph", "p", "seams", "worst gap", "worst spin"], rows)

"""The spins, charges and momenta that the levels of a ring tend to."""

from collections import Counter
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from tnlattice.cft._torus import Charges, TorusLevel, TwistedTorus
from tnlattice.lattice.inversion import braid_phase


def limit_momentum(p: int, l: int, is_odd: bool) -> float:
    """0 or π, for a level whose first character has this label l, on a ring of odd or even size."""
    return np.pi * ((l + (is_odd and braid_phase(p, p).real < 0)) % 2)


class RingLimit(NamedTuple):
    """The levels of a ring that are wanted."""

    torus: TwistedTorus
    is_odd: bool  # its size
    sublattice: str | None
    charges: Charges | None = None

    def counts(self, ground: Fraction, highest_gap: float) -> Counter[TorusLevel]:
        """Every level up to this gap, with all its copies."""
        highest = ground + Fraction(highest_gap + 1e-9)
        return self.torus.levels(self.sublattice, self.charges, int(highest_gap) + 2, highest)

    def labels(self, ground: Fraction, gaps: np.ndarray) -> tuple[np.ndarray, ...]:
        """Spins, charges and momenta. The copies of a gap go by |spin| first, as a solver's do."""
        counts, p = self.counts(ground, gaps[-1]), self.torus.coset.p
        levels = sorted(counts, key=lambda x: (x.exponent, abs(x.spin), -x.spin, *x[2:]))
        each = np.searchsorted(np.cumsum([counts[x] for x in levels]), range(len(gaps)), "right")
        return (
            np.array([float(x.spin) for x in levels])[each],
            np.array([x.charges for x in levels])[each],
            np.array([limit_momentum(p, x.is_odd, self.is_odd) for x in levels])[each],
        )

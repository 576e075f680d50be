"""Three zeros that pass through a singular point together.

Between two levels whose y has a pole at the origin, a zero can only touch the origin, c = 1, and it
does so just as a zero of each neighbour crosses the edge of the strip, c = 0. With those two at ε
and ε′, the equations are regular in ε, ε′/ε and (c − 1)/ε², so steps are linear in these.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.equations import Node
from tnlattice.solvers.tba.zeros import Zeros

# Where the three meet, and how close each must be.
_MEETING_POINT, _WITHIN = np.array([0.0, 1.0, 0.0]), np.array([0.3, 0.05, 0.3])


class Meeting(NamedTuple):
    levels: range
    members: list[int]  # which single of each

    def _offsets(self, zeros: Sequence[Zeros]) -> np.ndarray:
        places = zip(self.levels, self.members, strict=True)
        return np.array([zeros[q].singles[n] for q, n in places]) - _MEETING_POINT

    def variables(self, zeros: Sequence[Zeros]) -> np.ndarray:
        lower, middle, upper = self._offsets(zeros)
        return np.array([lower, middle / lower**2, upper / lower])

    def linear_change(self, zeros: Sequence[Zeros], moved: Sequence[Zeros]) -> np.ndarray:
        """Of the variables, to first order in the way from `zeros` to `moved`."""
        lower, middle, upper = self._offsets(moved) / self._offsets(zeros) - 1
        return self.variables(zeros) * [lower, middle - 2 * lower, upper - lower]

    def placed(self, zeros: Sequence[Zeros], variables: np.ndarray) -> list[Zeros]:
        lower, middle, upper = variables
        found, values = list(zeros), _MEETING_POINT + lower * np.array([1, middle * lower, upper])
        for q, n, c in zip(self.levels, self.members, values, strict=True):
            singles = zeros[q].singles
            found[q] = zeros[q]._replace(singles=np.where(np.arange(len(singles)) == n, c, singles))
        return found


def meetings(nodes: Sequence[Node], zeros: Sequence[Zeros]) -> list[Meeting]:
    found = []
    for levels in (range(q, q + 3) for q in range(len(nodes) - 2)):
        has_poles = all(nodes[q].order < 0 for q in levels[::2])
        if not has_poles or not all(len(zeros[q].singles) for q in levels):
            continue
        distances = [abs(zeros[q].singles - c) for q, c in zip(levels, _MEETING_POINT, strict=True)]
        if ([x.min() for x in distances] < _WITHIN).all():
            found.append(Meeting(levels, [int(x.argmin()) for x in distances]))
    return found

"""The sizes at which a tower's first states are sought, in the order in which they are tried."""

from functools import lru_cache
from itertools import count as count_from
from typing import NamedTuple

from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.problem.towers import Wanted, exponents
from tnlattice.transfer.sectors import dimension


class Seeding(NamedTuple):
    solved: int  # the size of the exact solve
    size: int  # from which on all states are held. If it is larger, some are descendants
    spare: int  # the number of tries of its kind before this

    def with_spares(self, count: int) -> int:
        """More states than are wanted: the lowest at a seed's size need not stay so."""
        return (2 + self.spare) * count + 4


def _dimensions(wanted: Wanted, parity: int) -> dict[int, int]:
    """By each size at which all towers have paths and can be solved."""
    found = dict[int, int]()
    for size in count_from(2 + parity, 2):
        layouts = [tower.row(size).layout for tower, _ in wanted]
        if (dim := max(dimension(x) if x.blocks else 0 for x in layouts)) > tuning.LARGEST_SEED:
            break
        if all(x.blocks for x in layouts):
            found[size] = dim
    return found


@lru_cache(maxsize=256)
def seedings(wanted: Wanted) -> list[Seeding]:
    """A state fits into a small size if its holes lie side by side, and needs more as they part."""
    parity = wanted[0][0].system.lattice.parity
    towers, dims = [(x, exponents(x, count)) for x, count in wanted], _dimensions(wanted, parity)
    packed = max(*(x.least_size(y[-1], 0) for x, y in towers), tuning.SMALLEST_SEED)
    spread = max(*(x.least_size(y[0], y[-1] - y[0]) for x, y in towers), tuning.SMALLEST_SEED)
    spread += (spread - parity) % 2
    quick = max((x for x, dim in dims.items() if dim <= tuning.QUICK_SEED), default=0)
    ancestral = [x for x in dims if max(packed, quick) <= x < spread - 2]
    whole = [x for x in dims if x >= spread] or list(dims)[-1:]
    return [
        *(Seeding(x, spread, n) for n, x in enumerate(ancestral[: tuning.MOST_SEED_SIZES])),
        *(Seeding(x, x, n) for n, x in enumerate(whole[: tuning.MOST_SEED_SIZES])),
    ]

"""The topological sectors of a ring: which charges it has, and how many states each holds."""

import numpy as np

from tnlattice._errors import InputError
from tnlattice.cft._torus import Charges, charge_counts, partner
from tnlattice.graphs import Graph
from tnlattice.lattice.rows import Row

_LONG_ENOUGH = 200  # faces, with more states in every sector than anyone can ask for


def sector_sizes(row: Row) -> dict[Charges, int]:
    """How many states each sector has, or a lower bound on a long ring."""
    model, ring, g = row.model, row.ring, row.model.coxeter
    line, size = Graph("A", g - 1), min(row.size, _LONG_ENOUGH + row.size % 2)
    paths = np.linalg.matrix_power(line.edges(model.fusion).astype(object), size)
    for column in ring.seam:
        paths = paths @ line.edges(column.level)
    counts = charge_counts(model.graph, ring.braid).items()
    sizes = {(s, t): n * paths[s - 1, t - 1] for (s, t), n in counts if paths[s - 1, t - 1]}
    if len(row.layout.blocks) == 2 or model.fusion % 2:
        return sizes
    sizes = {x: n for x, n in sizes.items() if x <= partner(g, x)}
    if (middle := (g // 2, g // 2)) in sizes and g % 2 == 0:
        total = np.linalg.matrix_power(model.graph.edges(model.fusion).astype(object), size)
        for level in ring.seam_levels:
            total = total @ model.graph.edges(level)
        sizes[middle] += np.diag(total)[list(ring.heights)].sum() - sum(sizes.values())
    return {x: n for x, n in sizes.items() if n}


def checked_charges(row: Row, given: object) -> Charges | None:
    """With one sublattice, either of two partners names their sector."""
    if given is None:
        return None
    if not row.is_ring or row.layout.level != row.model.fusion:
        raise InputError("only a ring with rows of level p has charges: leave the charge out")
    sizes, pair = sector_sizes(row), np.asarray(given, object)
    if pair.shape == (2,) and all(isinstance(x, int | np.integer) for x in pair):
        own = int(pair[0]), int(pair[1])
        for charges in own, partner(row.model.coxeter, own):
            if charges in sizes:
                return charges
    raise InputError(f"this ring has no charge {given!r}: it has {', '.join(map(str, sizes))}")

"""Which levels are copies of one, and the labels that tell those of a ring apart."""

import numpy as np

from tnlattice.lattice.rows import Row
from tnlattice.solvers.protocol import Found, Labels, Vectors
from tnlattice.transfer.charges import labelled_levels
from tnlattice.transfer.sectors import sectors_of


def listed_copies(found: Found) -> np.ndarray:
    """[level, level]: which are copies of one level in one block."""
    assert found.copies is not None
    firsts = np.asarray(found.copies.firsts)
    return firsts[:, None] == firsts


def missing_copies(found: Found) -> np.ndarray:
    """For each level, how many more of its copies the solver has seen than the list holds."""
    assert found.copies is not None
    return np.maximum(np.asarray(found.copies.counts) - listed_copies(found).sum(axis=1), 0)


def with_labels(row: Row, found: Found) -> Found:
    """With labels, and with vectors that have them. A level that lacks a copy gets none."""
    spins, charges, momenta = whole = Labels.unknown(len(found.energies))
    stops, vectors = np.cumsum([x.dim for x in sectors_of(row.layout)]), np.array(found.vectors)
    same = listed_copies(found)
    vectors = vectors + 0j if same.sum() > len(vectors) else vectors
    blocks = np.split(vectors, stops[:-1], axis=1)
    sectors, levels = np.asarray(found.sectors), np.unique(same[missing_copies(found) == 0], axis=0)
    for number in {int(sectors[x][0]) for x in levels}:
        block, own = blocks[number], [x for x in levels if sectors[x][0] == number]
        for copies, labels in zip(
            own, labelled_levels(row, number, [block[x] for x in own]), strict=True
        ):
            spins[copies], charges[copies], momenta[copies] = labels[:3]
            if copies.sum() > 1:
                block[copies] = labels.vectors
    return found._replace(labels=whole, states=Vectors(vectors))

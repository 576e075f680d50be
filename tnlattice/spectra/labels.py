"""The spins and topological charges of a ring's levels, whichever solver found them."""

import numpy as np

from tnlattice._errors import InputError
from tnlattice.lattice.rows import Row
from tnlattice.solvers.choice import solve
from tnlattice.solvers.labels import with_labels
from tnlattice.solvers.protocol import Found, Problem
from tnlattice.solvers.registry import KRYLOV
from tnlattice.spectra.observables import require_states


def labelled(row: Row, found: Found) -> tuple[np.ndarray, np.ndarray]:
    """Spins and charges. A solve that has neither these nor its vectors is done again."""
    if not row.is_ring or row.layout.level != row.model.fusion:
        raise InputError("only a ring with rows of level p has spins and charges: use tn.Periodic")
    require_states(found._replace(vectors=np.zeros(0)))
    if found.spins is None:
        if found.vectors is None:
            found = solve(Problem(row, len(found.energies), vectors=True), KRYLOV.name).found
        found = with_labels(row, found)
    return np.asarray(found.spins), np.asarray(found.charges)

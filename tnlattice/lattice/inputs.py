"""What a user gave to make a row, by name, for the record that a result keeps."""

import numpy as np

from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import Row
from tnlattice.lattice.seams import written


def model_inputs(model: Model) -> dict[str, object]:
    return {"model": str(model.graph), "fusion": model.fusion}


def angle_inputs(row: Row) -> dict[str, np.ndarray]:
    """In radians. A side with several ξ has an array of them."""
    angles = row.angles
    sides = {"xi_left": angles.left, "xi_right": angles.right}
    sides = {"xi_seam": angles.right} if row.is_ring else sides
    found = {name: np.squeeze(xis) for name, xis in sides.items() if xis}
    own = {"u": angles.u} if row.is_ring else {"u": angles.u, "mu": angles.mu}
    return found if row.is_chain else {x: np.asarray(y) for x, y in own.items()} | found


def row_inputs(row: Row) -> dict[str, object]:
    layout, kind = row.layout, "Periodic" if row.is_ring else "DoubleRow"
    return {
        **model_inputs(row.model),
        "operator": "Hamiltonian" if row.is_chain else kind,
        "size": row.size,
        "row": layout.level,
        "periodic": row.is_ring,
        **dict(zip(("left", "right"), map(str, layout.ends or ()), strict=False)),
        "sublattice": layout.sublattice,
        "seam": layout.seam and written(layout.seam).removeprefix("seam ").removeprefix("of "),
        **angle_inputs(row),
    }

"""Partial derivatives of a double row's levels in its named parameters, from one solve."""

from collections.abc import Sequence

import numpy as np

from tnlattice.eigen.levels import Job, Levels, evaluate
from tnlattice.lattice.boundaries import FixedPoint
from tnlattice.lattice.scalars import Array, namespace
from tnlattice.transfer.operators import Operator

PARAMETERS = ("u", "mu", "xi_left", "xi_right")


def positions(operator: Operator) -> dict[str, int]:
    """Where each parameter sits in θ. A ring has only u, and f1 and f2 have no ξ."""
    ends = operator._structure.ends
    if ends is None:
        return {"u": 0}
    names = [
        name
        for name, end in zip(PARAMETERS[2:], ends, strict=True)
        if not isinstance(end, FixedPoint)
    ]
    return {name: n for n, name in enumerate(["u", "mu", *names])}


def with_partials(
    job: Job, theta: Sequence[Array], places: Sequence[int | None], order: int
) -> Levels:
    """Levels whose derivatives follow the order of `places`, the other parameters held fixed.

    A place of None stands for a parameter that the operator lacks, and gets zeros.
    """
    active = tuple(sorted({place for place in places if place is not None}))
    levels = evaluate(job, theta, active, order if active else 0)
    xp = namespace(levels.values)
    if not active:
        shape = levels.values.shape
        return levels._replace(
            first=xp.zeros((*shape, len(places))),
            second=xp.zeros((*shape, len(places), len(places))),
        )
    pick = np.array([[place == n for place in places] for n in active], dtype=float)
    return levels._replace(
        first=levels.first @ pick, second=pick.T @ levels.second @ pick if order == 2 else None
    )

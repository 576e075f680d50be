"""Partial derivatives of a double row's levels in its named parameters, from one solve."""

from collections.abc import Sequence

import jax
import numpy as np

from tnlattice.eigen.levels import Job, Levels, evaluate
from tnlattice.eigen.perturbation import Request, Values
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
    levels = evaluate(job, theta, Request(order if active else 0, active))
    if not active:
        shape = job.count, len(places), len(places)
        first, second = (Values(np.zeros(x), np.zeros(x)) for x in (shape[:2], shape))
        return levels._replace(first=first, second=second)
    xp = namespace(levels.converged)
    pick = np.array([0 if place is None else active.index(place) for place in places], dtype=int)
    present = np.array([place is not None for place in places], dtype=bool)
    return levels._replace(
        first=jax.tree.map(lambda x: xp.where(present, x[:, pick], 0), levels.first),
        second=jax.tree.map(
            lambda x: xp.where(present[:, None] & present, x[:, pick][:, :, pick], 0), levels.second
        ),
    )

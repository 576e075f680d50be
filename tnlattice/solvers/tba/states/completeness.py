"""A scaled energy below which every level of a row is in hand. It is an estimate with a margin."""

from collections.abc import Sequence

import numpy as np

from tnlattice.lattice.summands import KEPT_ENERGY
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.problem.drives.lattice import Lattice
from tnlattice.solvers.tba.problem.parts import Part
from tnlattice.solvers.tba.problem.plateaus import conformal_label, pole_distance
from tnlattice.solvers.tba.problem.system import TSystem
from tnlattice.solvers.tba.problem.towers import exponents


def _band_top(lattice: Lattice) -> float:
    """The most scaled energy that one particle can have under the Hamiltonian."""
    return lattice.width / np.pi * lattice.slowing


def band(parts: Sequence[Part]) -> float:
    """The scaled energy from which on a state may be bound to a column, and be in no tower."""
    g, lattice = parts[0].system.g, parts[0].system.lattice
    columns = [x for part in parts for x in part.columns if not x.is_free]
    binding = [x for x in columns if pole_distance(g, lattice.p, x) < tuning.BINDING_RANGE]
    depth = max((abs(x.theta.imag) for x in binding), default=0)
    return KEPT_ENERGY * _band_top(lattice) / np.cosh(np.pi * depth)


def _foreseen_fall(system: TSystem) -> float:
    """From the columns alone, as the states in hand may be those that feel them least.

    A column carries fields of the weights 1 + 2/period. They die away from the sea's edge.
    """
    g, lattice, total = system.g, system.lattice, 0.0
    for column in system.columns:
        r, _, l = conformal_label(g, p := lattice.p, column)
        periods = [g] * column.is_free + [g - p] * (1 < r < g - p - 1) + [p + 2] * (0 < l < p)
        distance = (abs(column.theta.imag) - lattice.edge) * (1 if column.is_free else -1)
        strength = np.exp(-2 * np.pi * max(distance, 0) / max(periods, default=2))
        total += tuning.FIELD_FALL * strength + tuning.FACES_OF_A_COLUMN / lattice.width
    return min(total, tuning.LARGEST_FALL)


def with_a_sample(part: Part, reach: float, rise: float) -> float:
    """The reach, stretched for a tower that has too few states within it to show how it falls."""
    stretched = reach + _foreseen_fall(part.system) * np.sqrt(rise + 1)
    return max(reach, min(stretched, exponents(part.tower, tuning.FAIR_SAMPLE)[-1]))


def floor(parts: Sequence[Part], offsets: Sequence[float], energies: Sequence[np.ndarray]) -> float:
    """For each part, `energies` has those of its states in hand, without its offset."""
    ground, lattice = min(exponents(x.tower, 1)[0] for x in parts), parts[0].system.lattice

    def rise(limits: np.ndarray) -> np.ndarray:
        """The lowest that a weight can lie is as one particle. At μ = pλ its band is a sine."""
        momentum = np.minimum(np.pi * (limits - ground) / lattice.width, np.pi / 2)
        angle = np.arctan2(np.sin(momentum), lattice.slowing * np.cos(momentum))
        return _band_top(lattice) * np.sin(angle)

    limits = [exponents(x.tower, len(y) + 1) for x, y in zip(parts, energies, strict=True)]
    rises = rise(np.concatenate([x[:-1] for x in limits]))
    nexts = rise(np.array([x[-1] for x in limits]))
    drifts = (np.concatenate(energies) - ground - rises) / np.sqrt(rises + 1)
    margin = tuning.FALL_MARGIN * max(-drifts.min(), 0)
    margin += tuning.RISE_MARGIN * np.clip(drifts.max(), 0, tuning.LARGEST_RISE)
    foreseen = [
        _foreseen_fall(x.system) if len(y) < tuning.FAIR_SAMPLE else 0
        for x, y in zip(parts, energies, strict=True)
    ]
    lowest = (nexts - np.maximum(margin, foreseen) * np.sqrt(nexts + 1) + offsets).min()
    return ground + min(lowest, band(parts))

"""What the Hamiltonian of a strip would hide: levels that it cannot reach, or puts far too high."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.angles import Angles
from tnlattice.lattice.blocks import Strip
from tnlattice.lattice.rows import Row
from tnlattice.lattice.summands import KEPT_ENERGY, Column, Summand
from tnlattice.solvers.protocol import DeclinedError, Found, Obstacle, StripSolver
from tnlattice.transfer.networks import network_of

_COMPARED_LEVELS, _COMPARED_STATES, _SAME_GAP = 8, 400, 1e-6
# In units of conformal weight: how far another tower may start below its own finite energy.
_TOWER_DEPTH = 2.0


class StandIn(NamedTuple):
    """A strip with at most one column on each side, which has the low levels of another."""

    strip: Strip
    angles: Angles
    shift: float = 0.0  # of the energies
    phase: complex = 1.0  # of the eigenvalues
    reach: float = np.inf  # the gap up to which no level is missing


def has_two_columns(strip: Strip) -> bool:
    return max(len(strip.left.columns), len(strip.right.columns)) > 1


def _fused(row: Row, strip: Strip) -> StandIn:
    """At its conformal ξ, the second Neveu–Schwarz summand holds the coset boundary (r, s, 2)."""
    angles, xi = row.angles, (np.asarray(row.model.lam / 2),)

    def fused(summand: Summand) -> Summand:
        return Summand(summand.end, (Column(sum(x.level for x in summand.columns), 0),))

    if len(strip.left.columns) > 1:
        strip, angles = replace(strip, left=fused(strip.left)), angles._replace(left=xi)
    if len(strip.right.columns) > 1:
        strip, angles = replace(strip, right=fused(strip.right)), angles._replace(right=xi)
    return StandIn(strip, angles)


def _lowest_unmatched(whole: Found, part: Found) -> float:
    count = min(len(whole.gaps), len(part.gaps))
    (differing,) = np.nonzero(np.abs(whole.gaps[:count] - part.gaps[:count]) > _SAME_GAP)
    return float(whole.gaps[differing[0] if len(differing) else count - 1])


def _compared(row: Row, strip: Strip, fused: StandIn, solve_strip: StripSolver) -> StandIn:
    """Exact solves at a small size show the constant between the two, and the first other level."""
    size = 2 + strip.size % 2
    while network_of(row.layout, replace(fused.strip, size=size)).space.dim < _COMPARED_STATES:
        size += 2
    size = min(size, strip.size)
    whole = solve_strip(row, replace(strip, size=size), _COMPARED_LEVELS)
    part = solve_strip(row.at(fused.angles), replace(fused.strip, size=size), _COMPARED_LEVELS)
    if (reach := _lowest_unmatched(whole, part)) <= part.gaps[:2].max():
        raise DeclinedError(Obstacle.FAILED, "the two columns of a boundary do not fuse")
    phase = 1.0 if row.is_chain else np.sign(whole.eigenvalues[0].real * part.eigenvalues[0].real)
    shift = float(whole.energies[0] - part.energies[0])
    return fused._replace(shift=shift, phase=float(phase), reach=KEPT_ENERGY * reach)


def bound_state_gap(row: Row, stand_in: StandIn) -> float:
    """Near a pole in ξ, a tower that lies high under the Hamiltonian is low under the row."""
    model, lowest = row.model, np.inf
    left, right = stand_in.strip.columns(stand_in.angles)
    for level, xi in left + right:
        centre = xi + (level - model.fusion) * model.lam / 2
        poles = (
            np.arange(abs(level - model.fusion) + 2, level + model.fusion + 1, 2) * model.lam / 2
        )
        distance = np.abs(np.sin(centre - np.append(poles, -poles))).min()
        turned = min(np.arcsin(min(distance, 1)) * model.coxeter, np.pi / 2)
        if (ratio := np.sin(turned) / np.sin(model.coxeter * row.angles.u)) < 1 - 1e-9:
            lowest = min(lowest, 2 * np.arctanh(ratio) - _TOWER_DEPTH * row.gap_unit())
    return float(lowest)


def stand_in_for(row: Row, strip: Strip, solve_strip: StripSolver) -> StandIn:
    found = StandIn(strip, row.angles)
    if has_two_columns(strip):
        found = _compared(row, strip, _fused(row, strip), solve_strip)
    if row.is_chain:
        return found
    return found._replace(reach=min(found.reach, bound_state_gap(row, found)))

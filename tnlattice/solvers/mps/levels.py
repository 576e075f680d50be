"""The operator's eigenvalues in the span of a strip's states, and their derivatives."""

from typing import NamedTuple

import numpy as np

from tnlattice._arrays import unscaled
from tnlattice.lattice.angles import Angles
from tnlattice.solvers.mps.contraction import Projection, projected
from tnlattice.solvers.mps.states import StripStates
from tnlattice.transfer.networks import DoubleRowNetwork, OpenChainNetwork

# The contraction is analytic and good to rounding, which leaves a difference good to about 1e-8.
_STEP = 1e-5


class Levels(NamedTuple):
    """Best first."""

    energies: np.ndarray
    phases: np.ndarray  # of the eigenvalues of a transfer matrix
    mixing: np.ndarray  # [level, state]


def _energies(network: DoubleRowNetwork, projection: Projection, values: np.ndarray) -> np.ndarray:
    """Complex, and analytic in the angles."""
    factor = projection.factor
    if isinstance(network, OpenChainNetwork):
        return values * unscaled(factor, np) + 0j
    return -np.log(values * factor.mantissa + 0j) - factor.exponent * np.log(2)


def levels_in(network: DoubleRowNetwork, angles: Angles, states: StripStates) -> Levels:
    projection = projected(network, angles, states)
    values, vectors = np.linalg.eigh((projection.matrix + projection.matrix.T) / 2)
    with np.errstate(divide="ignore"):
        energies = _energies(network, projection, values)
    order = np.argsort(energies.real, kind="stable")
    return Levels(energies.real[order], np.exp(-1j * energies.imag[order]), vectors.T[order])


def slopes_of(
    network: DoubleRowNetwork, angles: Angles, states: StripStates, place: int
) -> np.ndarray:
    """d(energy) = Re(slope · d(angle)), for the angle at this place of `angles.flat()`.

    The operator is symmetric here, so to first order the states stay as they are (Hellmann and
    Feynman). A complex ξ moves along its flow, which keeps the network real.
    """
    step, sides = _STEP * (1j if np.iscomplexobj(angles.flat()[place]) else 1), []
    for sign in (1, -1):
        moved = [x + sign * step if n == place else x for n, x in enumerate(angles.flat())]
        projection = projected(network, Angles.from_flat(moved, len(angles.left)), states)
        sides.append(_energies(network, projection, np.diag(projection.matrix)))
    change = sides[0] - sides[1]
    return (change.real + 1j * np.angle(np.exp(1j * change.imag))) / (2 * step)

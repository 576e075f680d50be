"""The finite-size correction R = T_p / (κ^N E) of solved states, where E is the free energy.

In the sea R(x + i/2) R(x − i/2) = 1. So once its holes are taken out, Cauchy's formula gives ln R
at the centre, where it is of order 1/N, from its values near the edges, where it is of order one.
"""

from functools import lru_cache
from math import factorial
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.inversion import Factor, column_factors, end_factors, logarithms, root_phase
from tnlattice.solvers.tba import norms, tuning
from tnlattice.solvers.tba.chain import Chain, Column
from tnlattice.solvers.tba.states import States


class Probe(NamedTuple):
    """An operator as a linear form on ln T_p: its derivative of some order at v, times a weight."""

    v: complex
    order: int = 0
    weight: float = 1.0

    @staticmethod
    def hamiltonian(chain: Chain) -> "Probe":
        return Probe(-0.5, 1, chain.g / np.pi / len(chain.images))

    def unit(self, size: float) -> float:
        """The energy of one unit of conformal weight, at μ = pλ."""
        return (
            2 * np.pi / size * self.weight * (np.pi if self.order else np.cos(np.pi * self.v).real)
        )


ISOTROPIC = Probe(0.0)


def branch(column: Column) -> float:
    """The θ at which E has no zero in the strip. A free spin has no tower, and takes its own."""
    return column.theta.real if column.is_free else column.home


def _free_energy(chain: Chain) -> tuple[list[Factor], complex]:
    """The factors of E, and one over its constant. On a strip that makes R(i/2) = 1."""
    g, p, sign = chain.g, chain.p, 1 + 0j
    factors = end_factors(g, p) if chain.is_strip else []
    for column, fixed in zip(chain.columns, (chain.anchor or chain).columns, strict=True):
        factors += column_factors(g, column.level, p, column.theta, branch(fixed), chain.images)
        sign /= root_phase(g, column.level, p, branch(fixed)) ** len(chain.images)
    return factors, sign


def _log_tanh(y: np.ndarray, order: int) -> np.ndarray:
    """ln tanh(πy/2) for Re y > 0, or its derivative of an order up to 4."""
    small = np.exp(-np.pi * y)
    if not order:
        return -2 * np.arctanh(small)
    cosecant, cotangent = 2 * small / (1 - small**2), (1 + small**2) / (1 - small**2)
    factors = 1, -cotangent, 1 + 2 * cosecant**2, -cotangent * (1 + 6 * cosecant**2)
    return np.pi**order * cosecant * factors[order - 1]


def _seen_from_centre(y: np.ndarray, probe: Probe, more: int = 0) -> np.ndarray:
    """The probe's derivative in v of ln tanh(π|y − x|/2), and `more` derivatives in |y|."""
    side = np.sign(y.real)
    return _log_tanh(side * (y + 1j * probe.v), probe.order + more) * (1j * side) ** probe.order


def _with_any_sign(states: States, x: np.ndarray, damping: np.ndarray) -> np.ndarray:
    chain, (places, present) = states.chain, states.holes
    ahead = (present & ((places.real > 0) | chain.is_strip)).sum(axis=1, keepdims=True)
    undamping = np.exp(damping - norms.log_damping(chain, chain.p, x))
    factor = norms.norm(chain, (chain.p,), x) * undamping * _free_energy(chain)[1]
    return (-1) ** ahead * states.smooth(chain.p, x) * factor


def centre_signs(states: States) -> np.ndarray:
    """R tends to these in the middle of the sea. On a ring, −1 stands for the momentum π."""
    if (chain := states.chain).is_strip:
        return np.ones(len(states), int)
    middle, free = [tuning.CAUCHY_POINTS // 2], _free_across(chain, 0.0, tuning.ROUGH_DIGITS)
    return np.where(
        _with_any_sign(states, _across(0.0)[middle], -free[middle])[:, 0].real < 0, -1, 1
    )


def _without_holes(states: States, x: np.ndarray, damping: np.ndarray) -> np.ndarray:
    """±T_p/κ^N times e^damping, as [state, point]. With the sign, R is near 1 at the centre."""
    return centre_signs(states)[:, None] * _with_any_sign(states, x, damping)


def _across(shore: float) -> np.ndarray:
    return shore + 1j * ((np.arange(tuning.CAUCHY_POINTS) + 0.5) / tuning.CAUCHY_POINTS - 0.5)


@lru_cache(maxsize=256)
def _log_across(g: int, factor: Factor, shore: float, digits: float) -> np.ndarray:
    """Kept, as most factors stay while one θ moves."""
    return logarithms(g, [factor], 1j * _across(shore), digits=digits)[0]


def _free_across(chain: Chain, shore: float, digits: float) -> np.ndarray:
    logs = (_log_across(chain.g, x, shore, digits) for x in _free_energy(chain)[0])
    return sum(logs, np.zeros(tuning.CAUCHY_POINTS))


def _by_cauchy(states: States, probe: Probe, shore: float, digits: float) -> np.ndarray:
    """On a strip R is even, so one shore serves for both."""
    chain, total = states.chain, np.zeros(len(states), complex)
    for own in (shore,) if chain.is_strip else (shore, -shore):
        x = _across(own)
        logs = np.log(_without_holes(states, x, -_free_across(chain, own, digits)))
        kernel = sum(_seen_from_centre(image * x, probe, 1) for image in chain.images)
        # A zero further in, which is no hole, would wind the logarithm.
        total += np.where(np.abs(logs.imag).max(axis=1) < np.pi / 2, logs @ kernel, np.nan)
    return total / (2 * np.pi * tuning.CAUCHY_POINTS)


def _directly(states: States, probe: Probe, digits: float) -> np.ndarray:
    """For a sea too narrow to have a shore. Derivatives come from values on a circle."""
    chain, count, v = states.chain, tuning.CAUCHY_POINTS, np.asarray(probe.v + 0j)
    steps = tuning.CIRCLE * np.exp(2j * np.pi * np.arange(count) / count)
    scale = norms.log_damping(chain, chain.p, np.zeros(1))
    values = _without_holes(states, -1j * (v + steps), scale)
    c = [values @ steps**-n / count for n in range(4)]
    first, second, third = (x / c[0] for x in c[1:])
    logs = np.log(c[0]) - scale, first, second - first**2 / 2, third - first * second + first**3 / 3
    free = logarithms(chain.g, _free_energy(chain)[0], v, probe.order, digits).sum()
    return factorial(probe.order) * logs[probe.order] - free


def _shore(states: States) -> float:
    """A free spin inside the sea may have bound a zero, which the shore must leave outside."""
    chain = states.chain
    columns = (chain.anchor or chain).columns
    free_spins = [abs(x.theta.imag) - tuning.CLEARANCE for x in columns if x.is_free]
    return min([chain.edge - tuning.DRY_DEPTH, *free_spins]) - states.resolution.inshore


@np.errstate(all="ignore")
def keeps_its_tower(states: States) -> np.ndarray:
    """Which states have the zeros of E beside each column, as Cauchy's formula takes for granted.

    Where two zeros of f meet, a state can cross over to another tower.
    """
    chain, shore, digits = states.chain, _shore(states), tuning.ROUGH_DIGITS
    is_kept, reach = np.ones(len(states), bool), shore - tuning.CLEARANCE
    for x in np.unique(np.clip(chain.centres, -reach, reach)) if reach > 0 else ():
        free = logarithms(chain.g, _free_energy(chain)[0], np.array([1j * x]), digits=digits)
        seen = _without_holes(states, np.array([x + 0j]), -free.sum(axis=0))[:, 0]
        foretold = np.exp(_by_cauchy(states, Probe(1j * x), shore, digits))
        is_kept &= np.abs(seen / foretold - 1) < tuning.SAME_TOWER
    return is_kept


@np.errstate(all="ignore")
def corrections(states: States, probe: Probe) -> np.ndarray:
    """−ln R under the probe, for each state. Its real part is the correction to the energy."""
    chain, resolution, (z, present) = states.chain, states.resolution, states.holes
    if (shore := _shore(states)) > tuning.CLEARANCE:
        smooth = _by_cauchy(states, probe, shore, resolution.digits)
    else:
        smooth = _directly(states, probe, resolution.digits)
    holes = np.sum([_seen_from_centre(image * (z + 0j), probe) for image in chain.images], axis=0)
    return -probe.weight * (smooth + np.where(present, holes, 0).sum(axis=1))


def scaled_energies(states: States, probe: Probe = ISOTROPIC) -> np.ndarray:
    """They tend to Δ − c/24, or Δ + Δ̄ − c/12 on a ring, whatever μ is."""
    chain = states.chain
    return (
        corrections(states, probe).real / probe.unit(chain.size) * np.cos(np.pi * chain.bulk.real)
    )


def likely_limits(states: States) -> np.ndarray:
    """At a small size the two charges miss the limit on opposite sides."""
    return (scaled_energies(states) + scaled_energies(states, Probe.hamiltonian(states.chain))) / 2


def twice_the_momenta(states: States) -> np.ndarray:
    """On a ring: the phase of R at u = 0, over R at u = λ."""
    return (corrections(states, Probe(0.5)) - corrections(states, Probe(-0.5))).imag

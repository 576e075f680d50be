"""T_p at any v. The T-system carries it out of the strip in which it was solved, in half steps."""

import numpy as np

from tnlattice.lattice.inversion import column_factors, logarithms, shifts
from tnlattice.solvers.tba import tuning
from tnlattice.solvers.tba.discretisation.states import States
from tnlattice.solvers.tba.problem.equations import undriven_terms
from tnlattice.solvers.tba.problem.norms import known_of, norm
from tnlattice.solvers.tba.problem.system import TSystem

_LOG_OF_ZERO = -1e100


def _log_sum(one: np.ndarray, two: np.ndarray) -> np.ndarray:
    larger = np.where(one.real > two.real, one, two)
    return larger + np.log(np.exp(one - larger) + np.exp(two - larger))


def _inside(state: States, v: np.ndarray) -> np.ndarray:
    """ln T_q for q = 1 … g − 3, and last ln κ_p, at |Re v| ≤ ½."""
    (geometry, _), lattice, known = state.system, state.system.lattice, known_of(state.system)
    face = column_factors(geometry.g, lattice.p, lattice.p, lattice.bulk, 0, lattice.images)
    own = [np.log(state.at(q, -1j * v)[0] * norm(known, q, -1j * v)) for q in state.system.nodes]
    return np.array([*own, logarithms(geometry.g, face, v).sum(axis=0)])


def _products(system: TSystem, v: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """The sums of those logarithms at v ± ½, from their values at v."""
    lattice, lam, x = system.lattice, system.geometry.lam, -1j * v
    a, f, b = (np.log(y + 0j) for y in undriven_terms(known_of(system), tuple(system.nodes), x))
    b[lattice.p - 1] += lattice.size * np.log(
        lattice._replace(size=1, parity=1).factor(lattice.p, x)
    )
    beside = np.pad(logs[:-1], ((1, 1), (0, 0)))
    z = v + np.multiply(lattice.images, lattice.bulk)[:, None, None]
    half = shifts(system.g, lattice.p, lattice.p)[:, None]
    face = np.log(np.sin(lam * (half + z)) * np.sin(lam * (half - z))).sum(axis=(0, 1))
    return np.vstack([_log_sum(f, b + beside[:-2] + beside[2:]) - a, face])


def bulk_zeros(state: States) -> np.ndarray:
    """The v at which κ_p^N vanishes, if it divides T_p. That is so where the odd t_q are zero."""
    lattice, x = state.system.lattice, state.basis(1).contour
    if np.abs(state.at(1, x)).max() > tuning.ZERO_MODE:
        return np.zeros(0)
    middles = np.outer([1, -1], shifts(state.system.g, lattice.p, lattice.p)[::2] + 0.5)
    return np.add.outer(middles, np.multiply(lattice.images, lattice.bulk)).repeat(
        round(lattice.size)
    )


@np.errstate(all="ignore")
def log_eigenvalue(state: States, v: np.ndarray) -> np.ndarray:
    """ln T_p of one state, up to a constant, and without the factors of its `bulk_zeros`."""
    is_zero_mode = bool(len(bulk_zeros(state)))
    lattice, side = state.system.lattice, np.where(v.real < 0, -0.5, 0.5)
    steps = np.floor(v.real / side)
    here = v - steps * side
    before, logs = _inside(state, here - side), _inside(state, here)
    found = logs
    for step in range(1, int(steps.max()) + 1):
        if is_zero_mode:
            logs[:-1:2] = _LOG_OF_ZERO
        before, logs, here = logs, _products(state.system, here, logs) - before, here + side
        found = np.where(steps == step, logs, found)
    damping = known_of(state.system).log_damping(lattice.p, -1j * v)
    return found[lattice.p - 1] + lattice.size * found[-1] * (not is_zero_mode) - damping

"""A card's answers against the CPU's, for `tnlattice doctor` and `make gpu`.

The card's side runs a card's programs even at these small sizes. The CPU's side takes the plainest
way to the same numbers: NumPy, one point at a time, and finite differences.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from numpy.typing import ArrayLike

from tnlattice._arrays import Angle, Array
from tnlattice.lattice.boundaries import Coset
from tnlattice.lattice.rsos import RSOS
from tnlattice.machine.devices import on_platform
from tnlattice.machine.rates import CPU, as_on_a_card, assuming
from tnlattice.spectra.self_test import Check
from tnlattice.spectra.spectrum import spectrum
from tnlattice.transfer.operators import DoubleRow, Hamiltonian, Operator, Periodic

Function = Callable[[Array], Array]
_A4, _A5 = RSOS("A4"), RSOS("A5")
_XI_AND_MU, _XIS = np.array([0.9, 2 * _A4.lam]), np.array([0.8, 0.9, 1.0])
_NEAR_XIS = np.array([1.4, 1.5, 1.6]) * _A4.lam  # which share an anchor, so the device has work


def against_cpu(on_card: Callable[[], ArrayLike], on_cpu: Callable[[], ArrayLike]) -> float:
    """The largest difference, relative to the CPU's largest number."""
    with as_on_a_card():
        found = np.asarray(on_card())
    with on_platform("cpu"), assuming(CPU):
        known = np.asarray(on_cpu())
    return float(np.abs(found - known).max() / np.abs(known).max())


def _same(function: Callable[[], ArrayLike], limit: float = 1e-9) -> Check:
    return Check(partial(against_cpu, function, function), limit)


def _image(operator: Operator) -> Array:
    return operator @ np.cos(np.arange(operator.dim) ** 2.0)


def _levels(operator: Operator) -> Array:
    # So few restarts rule out the dense second try, which would hide a failure.
    return spectrum(operator, 4, solver="krylov", max_restarts=19).eigenvalues


def gaps(xi: Angle, mu: Angle | None = None, size: int = 12, solver: str = "krylov") -> Array:
    strip = DoubleRow(_A4, size, right=Coset(2, 1, 1, xi=xi), u=_A4.lam / 2, mu=mu)
    return spectrum(strip, 3, solver=solver, max_restarts=19).scaled_gaps


def _gap(point: Array, size: int = 12, solver: str = "krylov") -> Array:
    return gaps(point[0], point[1], size, solver)[1]


def _differences(function: Function, step: float = 1e-4) -> Function:
    def slopes(point: Array) -> Array:
        steps = step * np.eye(len(point))
        return np.array([function(point + x) - function(point - x) for x in steps]) / (2 * step)

    return slopes


def _at(point: Array, on_card: Function, on_cpu: Function, limit: float = 1e-9) -> Check:
    return Check(partial(against_cpu, partial(on_card, point), partial(on_cpu, point)), limit)


def _in_turn(function: Function) -> Function:
    return lambda points: np.array([function(x) for x in points])


def _complex_ring(u: Angle) -> Array:
    return _levels(Periodic(_A4, 12, u=u, sublattice="odd"))


_skewed = partial(gaps, mu=2.2 * _A4.lam)
_far_gaps = partial(gaps, size=10**6, solver="tba")
_far_gap = partial(_gap, size=10**6, solver="tba")

COMPARISONS = {
    "an application on a strip": _same(lambda: _image(DoubleRow(_A4, 24, "2,1,1", mu=1.1)), 1e-13),
    "an application on a ring": _same(lambda: _image(Periodic(_A5, 10, u=0.2)), 1e-13),
    "a strip": _same(lambda: _levels(DoubleRow(_A4, 26))),
    "a Hamiltonian": _same(lambda: _levels(Hamiltonian(_A4, 20))),
    "a ring": _same(lambda: _levels(Periodic(_A4, 14, u=0.25, sublattice="odd"))),
    "an operator that is not symmetric": _same(partial(_skewed, 0.9)),
    "a gradient": _at(_XI_AND_MU, jax.grad(_gap), _differences(_gap), 1e-5),
    "a Hessian": _at(_XI_AND_MU, jax.hessian(_gap), _differences(_differences(_gap)), 1e-4),
    "a complex ring, under jit": _at(np.array(0.3 + 0.1j), jax.jit(_complex_ring), _complex_ring),
    "a batch, under vmap": _at(_XIS, jax.vmap(gaps), _in_turn(gaps)),
    "a batch that is not symmetric": _at(_XIS, jax.jit(jax.vmap(_skewed)), _in_turn(_skewed)),
    "tba, under vmap": _at(_NEAR_XIS, jax.vmap(_far_gaps), _in_turn(_far_gaps)),
    "tba, under jit": _at(_XI_AND_MU, jax.jit(_far_gap), _far_gap),
    "mps": _same(lambda: spectrum(DoubleRow(_A4, 16), 4, solver="mps").energies, 1e-6),
}

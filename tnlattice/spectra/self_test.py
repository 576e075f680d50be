"""Each solver against values that are known, for `tnlattice doctor`."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from tnlattice._arrays import Angle, Array
from tnlattice.lattice.rsos import RSOS
from tnlattice.spectra.spectrum import spectrum
from tnlattice.transfer.operators import DoubleRow

_ISING, _LEVELS = RSOS("A3", 1), 4


class Check(NamedTuple):
    run: Callable[[], float]  # gives the largest error
    limit: float


def _ising_energies(size: int, u: complex) -> np.ndarray:
    """The eigenvalues are √2 Π (1 ± sin t_k sin 4u), with an even number of minus signs."""
    modes = np.sin((2 * np.arange(size // 2) + 1) * np.pi / (2 * size + 2)) * np.sin(4 * u)
    signs = np.array([x for x in product((1, -1), repeat=8) if np.prod(x) == 1])
    common = np.log(2) / 2 + np.log(abs(1 + modes[8:])).sum()
    return np.sort(-common - np.log(abs(1 + signs * modes[:8])).sum(axis=1))[:_LEVELS]


def _ising(size: int, u: Angle) -> Array:
    return spectrum(DoubleRow(_ISING, size, u=u), _LEVELS, solver="krylov").energies


def _distance(found: ArrayLike, known: ArrayLike) -> float:
    return float(np.abs(np.asarray(found) - np.asarray(known)).max())


def _lanczos() -> float:
    return _distance(_ising(36, 0.3), _ising_energies(36, 0.3))


def _normal() -> float:
    u = 0.3 + 0.1j
    return _distance(jax.jit(lambda x: _ising(16, x))(u), _ising_energies(16, u))


def _arnoldi() -> float:
    """Levels with complex pairs among them, against LAPACK on the host."""
    model = RSOS("A4")

    def operator(u: Angle) -> DoubleRow:
        return DoubleRow(model, 12, u=u, mu=3.5 * model.lam)

    # So few restarts rule out the dense second try, which would hide a failure.
    solve = jax.jit(lambda u: spectrum(operator(u), _LEVELS, max_restarts=19).energies)
    moduli = np.abs(np.linalg.eigvals(np.asarray(operator(0.8).dense())))
    return _distance(solve(0.8), np.sort(-np.log(moduli))[:_LEVELS])


def _gradient() -> float:
    step = 1e-5
    known = (_ising_energies(16, 0.3 + step) - _ising_energies(16, 0.3 - step)) / (2 * step)
    return _distance(jax.jit(jax.jacrev(lambda u: _ising(16, u)))(0.3), known)


def _equations() -> float:
    """Between vacua the Ising gaps are sums of an even number of 2 artanh(sin t_k sin 4u)."""
    size, u = 10**6, 0.3
    modes = 2 * np.arctanh(np.sin(np.array([1, 3, 5, 7]) * np.pi / (2 * size + 2)) * np.sin(4 * u))
    known = (modes[0] + modes[1:]) * size / (2 * np.pi * np.sin(4 * u))
    return _distance(
        spectrum(DoubleRow(_ISING, size, u=u), _LEVELS, solver="tba").scaled_gaps[1:], known
    )


def _matrix_products() -> float:
    found = spectrum(DoubleRow(_ISING, 16, u=0.3), _LEVELS, solver="mps")
    return _distance(found.energies, _ising_energies(16, 0.3))


CHECKS = {
    "Lanczos": Check(_lanczos, 1e-9),
    "Lanczos on A†A, under jit": Check(_normal, 1e-9),
    "Arnoldi, under jit": Check(_arnoldi, 1e-7),
    "gradient, under jit": Check(_gradient, 1e-7),
    "functional equations": Check(_equations, 1e-9),
    "matrix product states": Check(_matrix_products, 1e-6),
}

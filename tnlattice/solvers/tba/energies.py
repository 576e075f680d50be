"""Energies from solved states: a free energy that all levels share, and each one's correction."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tnlattice._arrays import Array, namespace
from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import PlacedColumn
from tnlattice.solvers.tba.equations import LostError, Solved
from tnlattice.solvers.tba.grid import log_cosh


class Shifts(NamedTuple):
    """|D_q(½ + ix)|² = (1 + y_q) F(x), where

    F = exp(constant) Π |sin λ(shift + i·speed·x)|^(2·power).
    """

    lam: float
    shifts: np.ndarray
    speeds: np.ndarray
    powers: np.ndarray
    constant: float

    def _squares(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        moving = np.sinh(np.minimum(self.lam * self.speeds * x[:, None], 300))
        return np.sin(self.lam * self.shifts) ** 2, moving**2

    def log_inversion(self, x: np.ndarray) -> np.ndarray:
        still, moving = self._squares(x)
        return self.constant + np.log(still + moving) @ self.powers

    def log_rise(self, x: np.ndarray) -> np.ndarray:
        """ln F(x) − ln F(0), without the cancellation."""
        still, moving = self._squares(x)
        return np.log1p(moving / still) @ self.powers

    @property
    def poles_at_origin(self) -> int:
        return int(self.powers[np.abs(np.sin(self.lam * self.shifts)) < 1e-8].sum())


def shifts_of(
    model: Model, columns: Iterable[PlacedColumn] | Counter[PlacedColumn], level: int
) -> Shifts:
    factors, constant = [(level + 1.0, 2, 1.0), (1.0, 2, -1.0)], 0.0
    for (k, xi), copies in Counter(columns).items():
        centre = float(np.real(xi)) / model.lam + (k - model.fusion) / 2
        for t in range(abs(k - level) + 2, k + level + 1, 2):
            factors += [(centre + side * t / 2, 1, float(copies)) for side in (1, -1)]
            constant -= 4.0 * copies * np.log(np.sin(t * model.lam / 2))
    shifts, speeds, powers = np.array(factors).T
    return Shifts(model.lam, shifts, speeds, powers, constant)


class Density(NamedTuple):
    """All that an energy needs: zeros, and a function on quadrature points, times their weights."""

    zeros: np.ndarray  # as ln cosh πz
    points: np.ndarray  # as ln cosh πw
    weighted: np.ndarray

    def energy(self, g: int, u: Array | None) -> Array:
        """Under D(u), or under the Hamiltonian if u is None. It is differentiable in u."""
        secants, inverse = np.exp(-self.zeros), np.exp(-self.points)
        squares = -np.expm1(-2 * self.points)  # tanh² πw
        if u is None:
            return g * (secants.sum() - self.weighted @ (inverse / squares) / 2)
        xp = namespace(u)
        sine = xp.sin(g * u)
        integral = (sine * inverse / (squares + (sine * inverse) ** 2)) @ self.weighted
        return 2 * xp.arctanh(sine * secants).sum() - integral


NO_CORRECTION = Density(np.zeros(0), np.zeros(0), np.zeros(0))


def correction(solved: Solved) -> Density:
    system, grid = solved.system, solved.system.grid
    (q,) = (q for q, node in enumerate(system.nodes) if node.is_bulk)
    own, logs = solved.functions[q], solved.on_points(q)
    far = system.tail.x(system.tail.far_zeros([q])) if system.tail else np.zeros(0)
    in_strip = far[np.abs(far.imag) < 0.5]
    if own.zeros.has_near or in_strip.imag.any():
        raise LostError("a state has complex zeros where its energy is taken")
    if len(far):
        logs += system.log_g(q, solved.zeros, grid.w)
        # That sum has lost the digits of a small L, which weighs most.
        sources = system.sources(q, solved.zeros)
        y = (sources.sign * np.exp(sources.log + own.smooth))[: grid.inner]
        (small,) = np.nonzero(np.abs(y) < 0.1)
        logs[small] = np.log1p(y[small])
    zeros = np.append(own.zeros.real, log_cosh(in_strip.real))
    return Density(zeros, grid.log_cosh_w, grid.step * logs)


def free_energy(model: Model, columns: Counter[PlacedColumn], u: Array | None) -> Array:
    """The part of the energy that is linear in N, from the inversion relation without y."""
    # The points crowd towards the origin, where the kernel has a peak as narrow as u.
    step = 1 / 14
    turned = np.pi * np.arange(step / 2, 26, step)
    w = np.arcsinh(1e-14 * np.sinh(turned)) / np.pi
    weights = step * np.tanh(np.pi * w) / np.tanh(turned)
    shifts = shifts_of(model, columns, model.fusion)
    rise = Density(np.zeros(0), log_cosh(w), weights * shifts.log_rise(w))
    at_origin = 0.0 if u is None else shifts.log_inversion(np.zeros(1))[0] / 2
    return rise.energy(model.coxeter, u) - at_origin

"""Read the zeros, signs and integers of each state off an exact solve at a small size."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import PlacedColumn, Row, Strip
from tnlattice.solvers.exact import KRYLOV
from tnlattice.solvers.protocol import Problem
from tnlattice.solvers.tba.energies import Shifts, free_energy, shifts_of
from tnlattice.solvers.tba.equations import Description, LostError, Node, Solved, System
from tnlattice.solvers.tba.fitting import Samples, with_series
from tnlattice.solvers.tba.fused import FusedRows
from tnlattice.solvers.tba.grid import ROUGH
from tnlattice.solvers.tba.guesses import from_logs, numbered, system_around
from tnlattice.solvers.tba.newton import solve
from tnlattice.solvers.tba.runaways import with_far_zeros
from tnlattice.solvers.tba.zeros import FOLLOWED_WITHIN, Zeros, regrouped
from tnlattice.transfer.plan import basis_edges
from tnlattice.transfer.sectors import sectors_of

_SAME_LEVEL = 1e-7
_VANISHES = 1e-7
_SAMPLES_ON_AXIS, _SAMPLES_ON_EDGE, _IMAGINARY_SAMPLES = 70, 40, 20


class Profile(NamedTuple):
    """One state under the rows of one level."""

    vanishes: bool  # identically
    at_origin: int  # double zeros of the eigenvalue
    c: np.ndarray  # cosh πx along both axes, from a little beyond the strip
    values: np.ndarray  # the eigenvalue there, with no change of sign at the origin
    x: np.ndarray
    log: np.ndarray  # ln(1 + y) at x


def _separated(rows: FusedRows, energies: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Rows of other levels tell apart the states that are degenerate under the model's own."""
    groups = np.cumsum(np.append(0, np.diff(energies) > _SAME_LEVEL))
    blocks = [np.flatnonzero(groups == n) for n in np.flatnonzero(np.bincount(groups) > 1)]
    if not blocks:
        return vectors
    pivots = [scipy.linalg.qr(vectors[x], mode="r", pivoting=True)[1][: len(x)] for x in blocks]
    mixtures = [np.zeros((len(x), len(x))) for x in blocks]
    repeated = [vectors[x] for x in blocks for _ in x]
    for level in range(1, rows.model.coxeter - 2):
        images = iter(
            rows.images(level, np.array([0.37 * level]), repeated, np.concatenate(pivots).tolist())
        )
        matrices = [
            np.linalg.solve(vectors[np.ix_(x, paths)].T, [next(images)[:, 0].real for _ in x])
            for x, paths in zip(blocks, pivots, strict=True)
        ]
        for mixture, matrix in zip(mixtures, matrices, strict=True):
            mixture += matrix / max(np.abs(matrix).max(), 1e-6) * (1 + 0.3 * level)
    vectors = vectors.copy()
    for members, mixture in zip(blocks, mixtures, strict=True):
        vectors[members] = np.linalg.eigh(mixture + mixture.T)[1].T @ vectors[members]
    return vectors


def _crossings(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where the values change sign, from a cubic through four of them."""
    found = []
    for n in np.flatnonzero(values[:-1] * values[1:] < 0).tolist():
        near = slice(start := min(max(n - 1, 0), len(points) - 4), start + 4)
        between = np.linspace(0, points[n + 1] - points[n], 200)
        cubic = np.linalg.solve(np.vander(points[near] - points[n]), values[near])
        found.append(points[n] + between[np.abs(np.polyval(cubic, between)).argmin()])
    return np.array(found)


class _Sampler:
    """Reads a row on the imaginary x axis, on the real one, and on the strip's edge."""

    def __init__(self, rows: FusedRows, size: int) -> None:
        self.rows, self.model, lam = rows, rows.model, rows.model.lam
        reach = np.log(size) / np.pi + 4 / lam
        self.imaginary = np.linspace(0.5 + FOLLOWED_WITHIN, 0.015, _IMAGINARY_SAMPLES)
        self.real = 0.25 * np.sinh(np.linspace(0.05, np.arcsinh(4 * reach), _SAMPLES_ON_AXIS))
        self.edge = 0.6 * np.sinh(np.linspace(0.03, np.arcsinh(reach / 0.6), _SAMPLES_ON_EDGE))

    def profiles(self, level: int, vectors: np.ndarray) -> list[Profile]:
        model, shifts = self.model, shifts_of(self.model, self.rows.columns, level)
        lines = [self.imaginary, 1j * self.real, 0.5 + 1j * self.edge, np.array([0, 0.02j, 0.04j])]
        u = (np.concatenate(lines) + (model.fusion - level + 1) / 2) * model.lam
        values = self.rows.eigenvalues(level, u, vectors)
        stops = np.cumsum([len(line) for line in lines])
        imaginary, real, edge, origin = np.split(values, stops[:-1], axis=1)
        scale = self.rows.log_scale(level, 1j * model.lam * self.edge)
        logs = 2 * (np.log(np.abs(edge) + 1e-300) + scale) - shifts.log_inversion(self.edge)
        return list(map(self._profile, imaginary.real, real.real, logs, np.abs(origin)))

    def _profile(
        self, imaginary: np.ndarray, real: np.ndarray, log: np.ndarray, origin: np.ndarray
    ) -> Profile:
        at_zero, first, second = origin
        vanishes, order = bool(log[self.edge < 1].max() < 2 * np.log(_VANISHES)), 0
        if not vanishes and at_zero < _VANISHES * second:
            order = max(round(np.log(second / first) / np.log(4)), 1)
        c = np.concatenate([np.cos(np.pi * self.imaginary), np.cosh(np.pi * self.real)])
        values = np.concatenate([imaginary * (-1) ** order, real])
        return Profile(vanishes, order, c, values, self.edge, log)


def _flattened(values: np.ndarray) -> np.ndarray:
    """The values over a smooth positive envelope, which a cubic could not follow."""
    logs = np.log(np.abs(values) + 1e-300)
    index = np.arange(len(values))
    trend = np.polynomial.Chebyshev.fit(index, logs, 8)(index)
    return np.sign(values) * np.exp(logs - trend)


def _active_levels(model: Model, profiles: dict[int, Profile]) -> range:
    """The levels that couple to the model's own. Beside a row that vanishes, y is zero."""
    dead = [0, model.coxeter - 2]
    dead += [q + side for q, x in profiles.items() if x.vanishes for side in (-1, 1)]
    if model.fusion in dead:
        return range(0)
    below, above = (
        max(q for q in dead if q < model.fusion),
        min(q for q in dead if q > model.fusion),
    )
    return range(below + 1, above)


def _order(profiles: dict[int, Profile], level: int, shifts: Shifts) -> int:
    near = [profiles[q] for q in (level - 1, level + 1) if q in profiles]
    return 1 + sum(x.at_origin for x in near) - shifts.poles_at_origin


def _free_zeros(profile: Profile, order: int, shifts: Shifts) -> np.ndarray:
    """Their c. Those on the edge of the strip that only cancel the normalisation are left out."""
    c, fixed = profile.c, max(shifts.poles_at_origin + min(order, 0), 0)
    # One axis for both: c − 1 below the origin, and ln c above it.
    axis = np.where(c < 1, c - 1, np.log(np.maximum(c, 1)))
    crossings = _crossings(axis, _flattened(profile.values * (1 + 1 / c) ** fixed))
    return np.where(crossings < 0, 1 + crossings, np.exp(crossings))


def _node(model: Model, own: Profile, level: int, order: int, sources: np.ndarray) -> Node:
    clearest = np.abs(np.expm1(own.log) * (own.x > 0.1)).clip(max=0.5).argmax()
    passed = np.sign(np.cosh(np.pi * own.x[clearest]) - sources).prod()
    sign = np.sign(own.log[clearest]) * passed
    return Node(order, level == model.fusion, sign, np.zeros(0), np.zeros(0))


def _grouped(c: np.ndarray, is_bulk: bool) -> Zeros:
    if not is_bulk:
        return regrouped(Zeros(np.zeros(0), c, np.zeros((0, 2))), np.zeros(0))
    if ((c > 0) & (c <= 1)).any():
        raise LostError("a state has a zero at real u")
    return Zeros.only(np.log(c[c > 1]))


def _whole_log(system: System, q: int, zeros: Sequence[Zeros], profile: Profile) -> np.ndarray:
    """ln(1 + y) at the nodes. Less its known singularities it can be interpolated."""
    rest = profile.log - system.log_g(q, zeros, profile.x)
    return _interpolated(system.grid.x, profile.x, rest) + system.log_g(q, zeros)


@np.errstate(all="ignore")
def _state(rows: FusedRows, size: int, profiles: dict[int, Profile]) -> Solved | None:
    """None for the state whose finite-size correction vanishes."""
    model, levels = rows.model, _active_levels(rows.model, profiles)
    if not levels:
        return None
    if profiles[model.fusion].at_origin:
        raise LostError("a state has a zero at real u")
    shifts = {q: shifts_of(model, rows.columns, q) for q in levels}
    orders = {q: _order(profiles, q, shifts[q]) for q in levels}
    free = {q: _free_zeros(profiles[q], orders[q], shifts[q]) for q in levels}
    none = np.zeros(0)
    nodes = [
        _node(
            model,
            profiles[q],
            q,
            orders[q],
            np.append(free.get(q - 1, none), free.get(q + 1, none)),
        )
        for q in levels
    ]
    zeros = [_grouped(free[q], q == model.fusion) for q in levels]
    samples = Samples(size, profiles[model.fusion].x, np.array([profiles[q].log for q in levels]))
    state = with_far_zeros(with_series(Description(nodes, zeros, None), samples), size)
    system = system_around(state, size, ROUGH)
    logs = [_whole_log(system, n, state.zeros, profiles[q]) for n, q in enumerate(levels)]
    return solve(numbered(from_logs(system, logs, state.zeros)), ROUGH.tolerance)[0]


def _interpolated(points: np.ndarray, x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By a cubic through the four nearest, and constant beyond both ends."""
    points = np.clip(points, x[0], x[-1])
    near = np.clip(np.searchsorted(x, points) - 2, 0, len(x) - 4)[:, None] + np.arange(4)
    others = ~np.eye(4, dtype=bool)
    ratios = (points[:, None] - x[near])[:, None] / (
        x[near][:, :, None] - x[near][:, None] + ~others
    )
    return (np.where(others, ratios, 1).prod(axis=2) * values[near]).sum(axis=1)


class Seed(NamedTuple):
    energy: float  # scaled, and without the free energy
    profiles: dict[int, Profile]


class Nursery:
    """The lowest states of one strip at one small size."""

    def __init__(self, row: Row, count: int) -> None:
        (strip,), (sector,) = row.layout.blocks.values(), sectors_of(row.layout)
        assert isinstance(strip, Strip)
        model, (left, right) = row.model, strip.columns(row.angles)
        columns: Sequence[PlacedColumn] = [
            *left,
            *[PlacedColumn(model.fusion, 0.0)] * row.size,
            *right,
        ]
        found = KRYLOV.solve(Problem(row, count, tolerance=1e-13, vectors=True))
        self.size, self.holds_all = row.size, count >= sector.dim
        self.rows = FusedRows(model, columns, basis_edges(sector.network.space, sector.cuts))
        energies = np.asarray(found.energies)
        # A level at the cut may have further copies, and could then not be separated.
        whole = np.isfinite(energies) & (self.holds_all | (energies < energies[-1] - _SAME_LEVEL))
        vectors = _separated(self.rows, energies[whole], np.asarray(found.vectors)[whole])
        sampler = _Sampler(self.rows, row.size)
        by_level = {q: sampler.profiles(q, vectors) for q in range(1, model.coxeter - 1)}
        free = free_energy(model, Counter(columns), row.angles.u)
        scaled = np.asarray((energies - free) / row.gap_unit())[whole]
        self.seeds = [
            Seed(energy, {q: profiles[n] for q, profiles in by_level.items()})
            for n, energy in enumerate(scaled)
        ]

    def state(self, seed: Seed) -> Solved | None:
        return _state(self.rows, self.size, seed.profiles)

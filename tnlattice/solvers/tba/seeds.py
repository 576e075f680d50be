"""Read the zeros, signs and integers of each state off an exact solve at a small size."""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import scipy.linalg

from tnlattice.lattice.model import Model
from tnlattice.lattice.rows import PlacedColumn, Row, Strip
from tnlattice.solvers.krylov.rows import KrylovSolver
from tnlattice.solvers.protocol import Problem
from tnlattice.solvers.tba.energies import Shifts, free_energy, shifts_of
from tnlattice.solvers.tba.equations import Description, LostError, Node, Solved, System
from tnlattice.solvers.tba.fitting import Samples, with_series
from tnlattice.solvers.tba.fused import FusedRows
from tnlattice.solvers.tba.grid import ROUGH, position
from tnlattice.solvers.tba.guesses import from_logs, numbered, system_around
from tnlattice.solvers.tba.newton import solve
from tnlattice.solvers.tba.profiles import Profile, Sampler, complex_zeros, zeros_on_axes
from tnlattice.solvers.tba.runaways import with_far_zeros
from tnlattice.solvers.tba.zeros import Zeros, regrouped, with_new
from tnlattice.transfer.plan import basis_edges
from tnlattice.transfer.sectors import sectors_of

_SAME_LEVEL = 1e-7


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


def _node(model: Model, own: Profile, level: int, order: int, sources: np.ndarray) -> Node:
    clearest = np.abs(np.expm1(own.log) * (own.x > 0.1)).clip(max=0.5).argmax()
    passed = np.sign(np.cosh(np.pi * own.x[clearest]) - sources).prod()
    sign = np.sign(own.log[clearest]) * passed
    return Node(order, level == model.fusion, sign, np.zeros(0), np.zeros(0))


def _grouped(profile: Profile, c: np.ndarray, is_bulk: bool) -> Zeros:
    if not is_bulk:
        zeros = regrouped(Zeros(np.zeros(0), c, np.zeros((0, 2))), np.zeros(0))
        return reduce(with_new, complex_zeros(profile, position(np.log(c[c > 1]))), zeros)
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
    # The zeros at c = 0 that only cancel the normalisation are no unknowns.
    fixed = {q: max(shifts[q].poles_at_origin + min(orders[q], 0), 0) for q in levels}
    free = {q: zeros_on_axes(profiles[q], fixed[q]) for q in levels}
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
    zeros = [_grouped(profiles[q], free[q], q == model.fusion) for q in levels]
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
        found = KrylovSolver().solve(Problem(row, count, tolerance=1e-13, vectors=True))
        self.size, self.holds_all = row.size, count >= sector.dim
        self.rows = FusedRows(model, columns, basis_edges(sector.network.space, sector.cuts))
        energies = np.asarray(found.energies)
        # A level at the cut may have further copies, and could then not be separated.
        whole = np.isfinite(energies) & (self.holds_all | (energies < energies[-1] - _SAME_LEVEL))
        vectors = _separated(self.rows, energies[whole], np.asarray(found.vectors)[whole])
        sampler = Sampler(self.rows, row.size)
        by_level = {q: sampler.profiles(q, vectors) for q in range(1, model.coxeter - 1)}
        free = free_energy(model, Counter(columns), row.angles.u)
        scaled = np.asarray((energies - free) / row.gap_unit())[whole]
        self.seeds = [
            Seed(energy, {q: profiles[n] for q, profiles in by_level.items()})
            for n, energy in enumerate(scaled)
        ]

    def state(self, seed: Seed) -> Solved | None:
        return _state(self.rows, self.size, seed.profiles)

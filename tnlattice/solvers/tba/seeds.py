"""The first solutions: the lowest states of an exact solve at a small size, fitted in the basis."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
import scipy.linalg

from tnlattice.lattice.inversion import column_factors, logarithms
from tnlattice.lattice.rows import Row
from tnlattice.solvers.krylov.interface import KrylovOptions
from tnlattice.solvers.protocol import Problem, Solver
from tnlattice.solvers.tba import norms, tuning
from tnlattice.solvers.tba.chain import Chain
from tnlattice.solvers.tba.descendants import with_descendants
from tnlattice.solvers.tba.fused import DoubleRows, FusedRows, RingRows
from tnlattice.solvers.tba.holes import regrouped
from tnlattice.solvers.tba.newton import solved
from tnlattice.solvers.tba.pieces import RingPiece, StripPiece, Wanted, exponents
from tnlattice.solvers.tba.seedings import Seeding
from tnlattice.solvers.tba.states import Holes, States
from tnlattice.transfer.plan import basis_edges
from tnlattice.transfer.sectors import dimension, sectors_of

_log = logging.getLogger(__name__)


def _separated(rows: FusedRows, energies: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Rows of other levels tell apart the states that are degenerate under the model's own."""
    groups = np.cumsum(np.diff(energies, prepend=-np.inf) > tuning.SAME_SEED)
    blocks = [np.flatnonzero(groups == n) for n in np.flatnonzero(np.bincount(groups) > 1)]
    if not blocks:
        return vectors
    pivots = [scipy.linalg.qr(vectors[x], mode="r", pivoting=True)[1][: len(x)] for x in blocks]
    mixtures = [np.zeros((len(x), len(x)), vectors.dtype) for x in blocks]
    repeated, paths = [vectors[x] for x in blocks for _ in x], np.concatenate(pivots).tolist()
    for q in range(1, rows.graph.coxeter - 2):
        # Any real v will do that no symmetry singles out.
        images = iter(rows.images(rows.row(q, np.array([0.23 + 0j])), q, repeated, paths))
        for members, own, mixture in zip(blocks, pivots, mixtures, strict=True):
            components = np.array([next(images)[:, 0] for _ in members])
            matrix = np.linalg.solve(vectors[np.ix_(members, own)].T, components)
            matrix = matrix if vectors.dtype.kind == "c" else matrix.real
            mixture += matrix / max(np.abs(matrix).max(), 1e-9) * np.sqrt(q + 1)
    vectors = vectors + 0j
    for members, mixture in zip(blocks, mixtures, strict=True):
        vectors[members] = np.linalg.eig(mixture)[1].T @ vectors[members]
    return vectors if vectors.imag.any() else vectors.real


def _has_pairs(rows: FusedRows, chain: Chain, vectors: np.ndarray) -> bool:
    """Whether some eigenvalue of a real row is complex."""
    if vectors.dtype.kind != "c":
        return False
    values = rows.eigenvalues(rows.row(chain.p, np.array([tuning.SEED_V + 0j])), chain.p, vectors)
    return bool((np.abs(values.imag) > tuning.SAME_SEED * np.abs(values)).any())


def _fitted(chain: Chain, rows: FusedRows, vectors: np.ndarray) -> States:
    g, reach = chain.g, max(map(abs, [chain.edge, *chain.centres])) + tuning.SEED_REACH * chain.g

    def smooth(q: int, x: np.ndarray) -> np.ndarray:
        x = np.clip(x.real, -reach, reach) + 1j * x.imag
        face = column_factors(g, chain.p, q, 0, 0, chain.images)
        bulk = chain.size * logarithms(g, face, 1j * x, digits=tuning.ROUGH_DIGITS).sum(axis=0)
        row = rows.row(q, 1j * x)
        factor = np.exp(row.log_factor - bulk + norms.log_damping(chain, q, x))
        return rows.eigenvalues(row, q, vectors) * factor / norms.norm(chain, (q,), x)

    none = Holes(np.zeros((len(vectors), 0)), np.zeros((len(vectors), 0), bool))
    labels = np.arange(len(vectors))
    # Real equations can have a pair of conjugate solutions, as with three columns that are alike.
    is_real = chain.is_real and not (chain.is_strip and _has_pairs(rows, chain, vectors))
    return States.fitted(chain, tuning.CAREFUL, labels, smooth, none, is_real)


@np.errstate(all="ignore")
def _read(chain: Chain, rows: FusedRows, vectors: np.ndarray) -> States:
    """Those states that the equations hold at this size."""
    guess = regrouped(_fitted(chain, rows, vectors))[0].refitted(tuning.ROUGH)
    solution = solved(guess)
    states, is_read = solution.states, solution.stays_near(guess)
    return replace(states, holes=states.holes.packed()).only(is_read)


def _steps(row: Row) -> np.ndarray:
    return np.vstack([basis_edges(x.network.space, x.cuts) for x in sectors_of(row.layout)])


def _problem(row: Row, count: int) -> Problem:
    dim = dimension(row.layout)
    asked = dim if dim <= min(np.multiply(tuning.DENSE_SEED, (count, 1))) else count
    # The equations test each state, and the highest, which are not used, may be ill-conditioned.
    problem = Problem(row, asked, tolerance=tuning.SEED_TOLERANCE, vectors=True, strict=False)
    return replace(problem, options=(KrylovOptions(on_host=True, needs_errors=False),))


def _eigenvectors(row: Row, rows: FusedRows, count: int, exact: Solver) -> np.ndarray:
    """The lowest, of the rows of all levels at once."""
    found, dim = exact.solve(_problem(row, count)), dimension(row.layout)
    energies, vectors = np.asarray(found.energies)[:count], np.asarray(found.vectors)[:count]
    # A level at the cut may have further copies, and could then not be separated.
    is_whole = (count >= dim) | (energies < energies[-1] - tuning.SAME_SEED)
    is_whole &= np.isfinite(energies)
    return _separated(rows, energies[is_whole], vectors[is_whole] + (0j if row.is_ring else 0))


def _of_strip(piece: StripPiece, size: int, count: int, exact: Solver) -> States:
    row = piece.row(size)
    rows = DoubleRows(row.model.graph, piece.placed(size), _steps(row))
    return _read(piece.chain(size), rows, _eigenvectors(row, rows, count, exact))


def handedness(states: States) -> np.ndarray:
    """±1, and opposite for two partners; 0 for a zero mode, whose odd t_q vanish."""
    chain = states.chain
    x = np.array([chain.edge + 0.37j])  # any point that no symmetry singles out
    odd = [states.at(q, x) * np.exp(1j * q) for q in chain.nodes[::2]]
    values = np.sum(odd, axis=0)[:, 0]
    return np.sign(values.real) * (np.abs(values) > tuning.ZERO_MODE)


def _one_of_each_pair(states: States, zero_modes: int) -> States:
    """Zero modes beyond those that the index protects come in pairs too."""
    hands = handedness(states)
    is_kept, zeros = hands > 0, np.flatnonzero(hands == 0)
    is_kept[zeros[: (len(zeros) + zero_modes) // 2]] = True
    return states.only(is_kept)


@lru_cache(maxsize=2)
def _ring_states(
    ring: RingPiece, size: int, count: int, exact: Solver
) -> tuple[RingRows, np.ndarray, np.ndarray]:
    """With their charges. Both twists take them from one solve."""
    row, columns = ring.row(size), ring.chain(size).columns
    placed = [(ring.home.p, 0j)] * size + [(x.level, -x.theta) for x in columns]
    rows = RingRows(ring.graph, placed, ring.braid, _steps(row))
    vectors = _eigenvectors(row, rows, count, exact)
    return rows, vectors, rows.charges(vectors)


def _of_ring(piece: RingPiece, size: int, count: int, among: int, exact: Solver) -> States | None:
    """From the lowest `among` levels of the whole ring."""
    ring = piece._replace(home=replace(piece.home, twist=1), charges=(1, 1))
    rows, vectors, charges = _ring_states(ring, size, among, exact)
    own = vectors[(charges == piece.charges).all(axis=1)][: count * (1 + piece.is_own_partner)]
    if not len(own):
        return None
    states = _read(piece.chain(size), rows, own)
    return _one_of_each_pair(states, abs(piece.torus.index)) if piece.is_own_partner else states


def _with_spares(count: int, spare: int) -> int:
    """More states than are wanted: the lowest at a seed's size need not stay so."""
    return (2 + spare) * count + 4


def _levels_to_solve(wanted: Wanted, spare: int) -> list[int]:
    """For each piece. The exact solve of a ring cannot keep to one sector."""
    top = max(exponents(*x)[-1] for x in wanted) + tuning.NEAR_LIMIT
    counts = [n if isinstance(x, StripPiece) else x.levels_of_ring_below(top) for x, n in wanted]
    return [_with_spares(x, spare) for x in counts]


def seed_problems(wanted: Wanted, seeding: Seeding) -> list[Problem]:
    """What `seeds` asks of the exact solver."""
    pairs = zip(wanted, _levels_to_solve(wanted, seeding.spare), strict=True)
    return [_problem(piece.row(seeding.solved), levels) for (piece, _), levels in pairs]


def seeds(wanted: Wanted, seeding: Seeding, exact: Solver) -> Iterator[States | None]:
    for (piece, count), levels in zip(wanted, _levels_to_solve(wanted, seeding.spare), strict=True):
        _log.info("seeding %d states of %s at N = %d", count, piece, seeding.solved)
        kept = _with_spares(count, seeding.spare)
        if isinstance(piece, StripPiece):
            found: States | None = _of_strip(piece, seeding.solved, levels, exact)
        else:
            found = _of_ring(piece, seeding.solved, kept, levels, exact)
        if found and seeding.size > seeding.solved:
            found = with_descendants(found, seeding.size, kept)
        yield found

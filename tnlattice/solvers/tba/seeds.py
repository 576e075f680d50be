"""The first solutions: the lowest states of an exact solve at a small size, fitted in the basis."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from tnlattice.lattice.inversion import column_factors, logarithms
from tnlattice.solvers.protocol import Problem, Solver
from tnlattice.solvers.tba import norms, tuning
from tnlattice.solvers.tba.chain import Chain
from tnlattice.solvers.tba.fused import FusedRows
from tnlattice.solvers.tba.holes import regrouped
from tnlattice.solvers.tba.newton import solved
from tnlattice.solvers.tba.pieces import Piece
from tnlattice.solvers.tba.states import Holes, States
from tnlattice.transfer.plan import basis_edges
from tnlattice.transfer.sectors import sectors_of


def _separated(rows: FusedRows, values: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Rows of other levels tell apart the states that are degenerate under the model's own."""
    groups = np.cumsum(np.abs(np.diff(values, prepend=0)) > tuning.SAME_SEED * np.abs(values))
    blocks = [np.flatnonzero(groups == n) for n in np.flatnonzero(np.bincount(groups) > 1)]
    if not blocks:
        return vectors
    pivots = [scipy.linalg.qr(vectors[x], mode="r", pivoting=True)[1][: len(x)] for x in blocks]
    mixtures = [np.zeros((len(x), len(x)), vectors.dtype) for x in blocks]
    repeated, paths = [vectors[x] for x in blocks for _ in x], np.concatenate(pivots).tolist()
    for q in range(1, rows.graph.coxeter - 2):
        # Any real v will do that no symmetry singles out.
        images = iter(rows.images(q, np.array([0.23 + 0j]), repeated, paths)[0])
        for members, own, mixture in zip(blocks, pivots, mixtures, strict=True):
            components = np.array([next(images)[:, 0] for _ in members])
            matrix = np.linalg.solve(vectors[np.ix_(members, own)].T, components)
            matrix = matrix if vectors.dtype.kind == "c" else matrix.real
            mixture += matrix / max(np.abs(matrix).max(), 1e-9) * np.sqrt(q + 1)
    vectors = vectors + 0j
    for members, mixture in zip(blocks, mixtures, strict=True):
        vectors[members] = np.linalg.eig(mixture)[1].T @ vectors[members]
    return vectors if vectors.imag.any() else vectors.real


def _fitted(chain: Chain, rows: FusedRows, vectors: np.ndarray) -> States:
    g, reach = chain.g, max(map(abs, [chain.edge, *chain.centres])) + tuning.SEED_REACH * chain.g

    def smooth(q: int, x: np.ndarray) -> np.ndarray:
        x = np.clip(x.real, -reach, reach) + 1j * x.imag
        face = column_factors(g, chain.p, q, 0, 0, chain.images)
        bulk = chain.size * logarithms(g, face, 1j * x, digits=tuning.ROUGH_DIGITS).sum(axis=0)
        logs = rows.log_eigenvalues(q, 1j * x, vectors) - bulk + norms.log_damping(chain, q, x)
        return np.exp(logs) / norms.norm(chain, (q,), x)

    none = Holes(np.zeros((len(vectors), 0)), np.zeros((len(vectors), 0), bool))
    return States.fitted(chain, tuning.CAREFUL, np.arange(len(vectors)), smooth, none, True)


@np.errstate(all="ignore")
def seeds(piece: Piece, size: int, count: int, exact: Solver) -> States:
    """Of the `count` lowest states, those that the equations hold at this size."""
    row, chain = piece.row(size), piece.chain(size)
    found = exact.solve(
        Problem(row, count, tolerance=tuning.SEED_TOLERANCE, vectors=True, on_host=True)
    )
    (sector,) = sectors_of(row.layout)
    steps = basis_edges(sector.network.space, sector.cuts)
    rows = FusedRows(row.model.graph, piece.placed(size), steps)
    values, energies = np.asarray(found.eigenvalues), np.asarray(found.energies)
    # A level at the cut may have further copies, and could then not be separated.
    is_whole = (count >= sector.dim) | (energies < energies[-1] - tuning.SAME_SEED)
    is_whole &= np.isfinite(energies)
    vectors = _separated(rows, values[is_whole], np.asarray(found.vectors)[is_whole])
    guess = regrouped(_fitted(chain, rows, vectors))[0].refitted(tuning.ROUGH)
    solution = solved(guess)
    states, is_read = solution.states, solution.stays_near(guess)
    return replace(states, holes=states.holes.packed()).only(is_read)

"""Heights and entanglement of a spectrum's states, whichever solver found them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from tnlattice._errors import InputError
from tnlattice._matrices import Kind
from tnlattice.lattice.blocks import Strip
from tnlattice.lattice.rows import Row
from tnlattice.solvers.labels import listed_copies
from tnlattice.solvers.protocol import CompressedStates, Found
from tnlattice.transfer import halves
from tnlattice.transfer.matrix import Matrix
from tnlattice.transfer.sectors import Sector

Weights = list[dict[int, np.ndarray]]  # of one state, at each bulk vertex and by height
_NORMAL_WITHIN = 1e-6


class _State(NamedTuple):
    sector: Sector
    vector: np.ndarray
    vertices: range  # of the bulk


def require_one(found: Found) -> None:
    if np.ndim(found.energies) != 1:
        raise InputError("this takes one spectrum at a time, and not a batch from vmap")


def require_one_converged(found: Found) -> None:
    require_one(found)
    if not found.converged:
        raise InputError("the spectrum has not converged: solve it again with strict=True")


def require_states(found: Found) -> None:
    require_one_converged(found)
    if found.states is None:
        raise InputError("this needs the states: call tn.spectrum with vectors=True")


def _require_left_eigenvector(row: Row, state: _State) -> None:
    if state.sector.network.kind(row.angles) is not Kind.GENERAL:
        return
    weights = state.sector.prepare(row.angles.flat(), np, transposed=True)
    image = state.sector.apply(weights.arrays, state.vector.conj(), np).conj()
    rest = image - np.vdot(state.vector, image) * state.vector
    if not np.linalg.norm(rest) <= _NORMAL_WITHIN * np.linalg.norm(image):
        raise InputError(
            "the operator is not symmetric, so its left and right eigenvectors differ and give no "
            "probabilities: use μ = pλ, one column on each side, and ξ real or along a flow"
        )


def _state(matrix: Matrix, found: Found, level: int) -> _State:
    assert found.vectors is not None
    row, number = matrix.row, int(found.sectors[level])
    sector, block = matrix.sectors[number], list(row.layout.blocks.values())[number]
    start = sum(x.dim for x in matrix.sectors[:number])
    first = len(block.left.columns) if isinstance(block, Strip) else 0
    vector = np.asarray(found.vectors[level])[start : start + sector.dim]
    state = _State(sector, vector, range(first, first + row.size + 1))
    _require_left_eigenvector(row, state)
    return state


def heights(matrix: Matrix, found: Found) -> np.ndarray:
    """Each level needs all its copies."""
    row, same, found = matrix.row, listed_copies(found), jax.device_get(found)
    table = np.zeros((len(same), row.size + 1, row.model.graph.nodes))
    for level, own in enumerate(table):
        if isinstance(found.states, CompressedStates):
            for line, weights in zip(own, found.states.schmidt_weights(level), strict=True):
                line[list(weights)] = [np.sum(x).clip(0) for x in weights.values()]
        else:
            sector, vector, vertices = _state(matrix, found, level)
            own[:] = [halves.height_weights(sector, vector, x) for x in vertices]
    return np.tensordot(same / same.sum(axis=1, keepdims=True), table, 1)


def _weights_reader(matrix: Matrix, found: Found) -> Callable[[int], Weights]:
    def from_vector(level: int) -> Weights:
        sector, vector, vertices = _state(matrix, found, level)
        return [dict(halves.schmidt_weights(sector, vector, x)) for x in vertices]

    states = found.states
    return states.schmidt_weights if isinstance(states, CompressedStates) else from_vector


def entanglement(matrix: Matrix, found: Found) -> np.ndarray:
    from scipy.special import entr

    require_states(found)
    row, read = matrix.row, _weights_reader(matrix, jax.device_get(found))
    if row.is_ring:
        raise InputError("one cut does not divide a ring: use an open chain")
    psi = row.model.graph.perron()
    logs, table = np.log(psi / psi[0]), np.full((len(found.energies), row.size + 1), np.nan)
    assert found.copies is not None
    for level in np.flatnonzero(np.asarray(found.copies.counts) == 1).tolist():
        table[level] = [
            sum(entr(x.clip(0)).sum() + x.sum() * logs[a] for a, x in weights.items())
            for weights in read(level)
        ]
    return table

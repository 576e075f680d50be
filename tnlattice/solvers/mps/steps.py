"""One step of a sweep, as a single compiled program.

All levels share the blocks on both sides, and differ on the one edge between them. There a set of
states is, for each height on the far side, an array [level, enlarged near block, far block].
"""

from collections.abc import Sequence
from functools import lru_cache, partial, reduce
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from opt_einsum import contract

from tnlattice._arrays import Array, Namespace
from tnlattice.machine.compiling import compiled
from tnlattice.solvers.mps.cuts import Cut
from tnlattice.solvers.mps.descent import improved

ByHeight = dict[int, Array]
# Among states of no weight, a block keeps those of low energy.
_PREFERENCE = 1e-14
_DAMPING = 1.0  # of the preconditioner: about the energy of one term


class Block(NamedTuple):
    """The states kept for the chain from one end to a cut."""

    tensor: ByHeight  # [state of the block before with one more edge, state]
    present: ByHeight  # False for padding
    coupled: ByHeight  # its Hamiltonian with one more edge, by the height that this edge reaches


class Moved(NamedTuple):
    energies: Array
    states: ByHeight  # where they were found
    block: Block
    guess: ByHeight  # on the next edge
    discarded: Array


def mirrored(cut: Cut, states: ByHeight, xp: Namespace) -> ByHeight:
    """The same states, seen from the other end."""
    back = cut.edges.reversed()
    return {
        height: xp.concatenate(
            [states[x.source][:, cut.rows_of[back[x.edge]]].swapaxes(1, 2) for x in slots], axis=1
        )
        for height, slots in cut.following.slots.items()
    }


def enlarged(cut: Cut, vectors: ByHeight, xp: Namespace) -> ByHeight:
    """A number for each state of a block, repeated for every edge that follows."""
    return {b: xp.concatenate([vectors[x.source] for x in slots]) for b, slots in cut.slots.items()}


def _on_every_edge(cut: Cut, matrices: ByHeight, xp: Namespace) -> ByHeight:
    """A matrix on a block, times the identity on the edge that follows."""
    return {
        b: xp.concatenate(
            [
                xp.pad(matrices[x.source], ((0, 0), (x.rows.start, cut.enlarged[b] - x.rows.stop)))
                for x in slots
            ]
        )
        for b, slots in cut.slots.items()
    }


def without_edge(cut: Cut, densities: ByHeight) -> ByHeight:
    """The density matrix of a block, from that of the enlarged block."""
    parts = [(x.source, densities[b][x.rows, x.rows]) for b, y in cut.slots.items() for x in y]
    return {a: reduce(add, (x for source, x in parts if source == a)) for a in cut.sizes}


def _flat(states: ByHeight) -> jax.Array:
    return jnp.concatenate([states[x].reshape(len(states[x]), -1) for x in sorted(states)], axis=1)


def _split(cut: Cut, flat: jax.Array) -> ByHeight:
    shapes = {b: (cut.enlarged[b], size) for b, size in cut.following.sizes.items()}
    parts = jnp.split(flat, np.cumsum([a * b for a, b in shapes.values()])[:-1], axis=1)
    return {b: x.reshape(-1, *shape) for (b, shape), x in zip(shapes.items(), parts, strict=True)}


def _applied(cut: Cut, near: Block, far: Block, flat: jax.Array) -> jax.Array:
    states = _split(cut, flat)
    turned = {a: far.coupled[a] @ x for a, x in mirrored(cut, states, jnp).items()}
    from_far = mirrored(cut.following, turned, jnp)
    return _flat({b: near.coupled[b] @ x + from_far[b] for b, x in states.items()})


def _diagonal(cut: Cut, near: Block, far: Block) -> jax.Array:
    """Of the Hamiltonian, and ∞ on the padding."""

    def one_side(own: Cut, block: Block) -> ByHeight:
        present = enlarged(own, block.present, jnp)
        return {
            b: jnp.where(present[b], jnp.diag(block.coupled[b]), np.inf)[None, :, None]
            + np.zeros(size)
            for b, size in own.following.sizes.items()
        }

    from_far = mirrored(cut.following, one_side(cut.following, far), jnp)
    return _flat({b: x + from_far[b] for b, x in one_side(cut, near).items()})[0]


class _Coupling(NamedTuple):
    """The paths of two edges from one height to `stop`, which the bulk term mixes."""

    stop: int
    paths: np.ndarray  # [path, (first edge, second edge)]


@lru_cache(maxsize=64)
def couplings(cut: Cut) -> list[_Coupling]:
    found: dict[tuple[int, int], list[tuple[int, int]]] = {}
    for stop, seconds in cut.following.slots.items():
        for second in seconds:
            for first in cut.slots[second.source]:
                found.setdefault((first.source, stop), []).append((first.edge, second.edge))
    return [_Coupling(stop, np.array(paths)) for (_, stop), paths in found.items()]


def coupled_after(
    cut: Cut, tensor: ByHeight, energies: ByHeight, terms: Sequence[Array], xp: Namespace
) -> ByHeight:
    """The new block's own Hamiltonian, and the term on its last edge and the next."""
    following = cut.following
    coupled = _on_every_edge(following, energies, xp)
    for (stop, paths), term in zip(couplings(cut), terms, strict=True):
        spread = []
        for first, second in paths.tolist():
            rows, own = following.rows_of[second], tensor[cut.edges.target[first]]
            margins = rows.start, following.enlarged[stop] - rows.stop
            spread.append(xp.pad(own[cut.rows_of[first]], ((0, 0), margins)))
        stacked = xp.stack(spread)
        coupled[stop] += contract("PQ,Pzi,Qzj->ij", term, stacked, stacked)
    return coupled


def renormalised(
    cut: Cut, near: Block, merits: ByHeight, terms: Sequence[Array], xp: Namespace
) -> Block:
    """Keep the leading eigenvectors of `merits`, and turn them to eigenstates of the new block."""
    tensor, present, energies = {}, {}, {}
    for b, usable in enlarged(cut, near.present, xp).items():
        size, hamiltonian = cut.following.sizes[b], near.coupled[b]
        ceiling = xp.abs(hamiltonian).sum(axis=1).max() + 1
        merit = merits[b] - _PREFERENCE / ceiling * hamiltonian - xp.diag(1.0 * ~usable)
        kept = xp.linalg.eigh(merit)[1][:, ::-1][:, :size]
        kept = xp.pad(kept, ((0, 0), (0, size - kept.shape[1])))
        present[b] = xp.arange(size) < usable.sum()
        kept = kept * usable[:, None] * present[b]
        values, turn = xp.linalg.eigh(kept.T @ hamiltonian @ kept + xp.diag(ceiling * ~present[b]))
        tensor[b], energies[b] = kept @ turn * present[b], xp.where(present[b], values, np.inf)
    lowest = xp.concatenate(list(energies.values())).min()
    energies = {b: xp.diag(xp.where(present[b], x - lowest, 0)) for b, x in energies.items()}
    return Block(tensor, present, coupled_after(cut, tensor, energies, terms, xp))


@compiled(1, outermost=True)
def step(
    cut: Cut,
    near: Block,
    far: Block,
    guess: ByHeight,
    terms: Sequence[Array],
    weights: Array,
    iterations: int,
    noise: float,
) -> Moved:
    """Improve the states on the edge after `cut`, then add that edge to the near block."""
    diagonal = _diagonal(cut, near, far)
    scaling = 1 / (diagonal - diagonal.min() + _DAMPING)
    start = _flat(guess) * (scaling > 0)
    energies, found = improved(partial(_applied, cut, near, far), start, scaling, iterations)
    states = _split(cut, found)
    densities = {b: contract("n,nij,nkj->ik", weights, x, x) for b, x in states.items()}
    # Without this, a block that has lost a sector of some hidden symmetry never gets it back.
    spread = _on_every_edge(cut, without_edge(cut, densities), jnp)
    merits = {b: x + noise * spread[b] for b, x in densities.items()}
    block = renormalised(cut, near, merits, terms, jnp)
    centres = {b: block.tensor[b].T @ x for b, x in states.items()}
    lost = (found**2).sum(axis=1) - (_flat(centres) ** 2).sum(axis=1)
    # The far block gives up its last edge.
    opened = {b: far.tensor[b] @ x.swapaxes(1, 2) for b, x in centres.items()}
    return Moved(energies, states, block, mirrored(cut, opened, jnp), lost)

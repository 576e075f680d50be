"""The blocked contraction: site tensors to small matrices, then one pass along the row."""

from collections.abc import Sequence
from itertools import pairwise
from math import prod

import numpy as np

from tnlattice._arrays import Array, Namespace, binary_exponent
from tnlattice._matrices import Weights
from tnlattice.lattice.strips import merge_sites
from tnlattice.transfer.plan import Name, Plan


def chunk_matrices(plan: Plan, sites: Sequence[Array], xp: Namespace) -> Weights:
    """The matrices of the plan, scaled chunk by chunk so that their product stays in range."""
    matrices, exponent = list[Array](), xp.zeros(())
    for chunk, (start, stop), cut in zip(
        plan.chunks, pairwise(plan.cuts), plan.matrices, strict=True
    ):
        merged = merge_sites(sites[start:stop], chunk.paths, xp).ravel()
        parts = [merged[rows[:, None] + columns] for rows, columns in cut]
        own = binary_exponent(merged, xp)
        matrices, exponent = matrices + [part * 2.0**-own for part in parts], exponent + own
    return Weights(matrices, exponent)


def contract(plan: Plan, matrices: Sequence[Array], vectors: Array, xp: Namespace) -> Array:
    """Apply the row to a flat vector, or to each column of a matrix."""
    held: dict[Name, Array] = {}
    start, batch = 0, vectors.shape[1:]
    for heights, size in plan.blocks.items():
        held[(), heights] = vectors[start : start + size]
        start += size
    for matrix, inputs, outputs in plan.products:
        stacked = [held.pop(name).reshape(rows, -1) for name, rows in inputs]
        result = matrices[matrix] @ (xp.concatenate(stacked) if len(stacked) > 1 else stacked[0])
        start = 0
        for name, bond, opened, width in outputs:
            piece = result[start : start + bond * opened * width]
            start += len(piece)
            if opened == 1:
                held[name] = piece.reshape(bond, width, -1).transpose(0, 2, 1)
            else:
                held[name] = piece.reshape(bond, opened, width, -1, prod(batch)).transpose(
                    0, 3, 1, 4, 2
                )
    # Every chunk has moved to the back, which leaves the axis of the columns in front.
    blocks = [
        held[heights, ()].reshape(*batch, size)
        if (heights, ()) in held
        else np.zeros((*batch, size))
        for heights, size in plan.blocks.items()
    ]
    return xp.concatenate(blocks, axis=-1).T

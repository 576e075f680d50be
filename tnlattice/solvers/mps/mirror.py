"""The levels on the middle edge, after the right side has been replaced by the left's mirror image.

The method is Knyazev's locally optimal block iteration (SIAM J. Sci. Comput. 23, 517).
"""

import math
from collections.abc import Callable

import numpy as np

from tnlattice.solvers.mps.blocks import applied
from tnlattice.solvers.mps.sides import Side
from tnlattice.solvers.mps.states import (
    ByHeight,
    Tensor,
    flattened,
    orthonormal,
    orthonormal_rows,
    shaped_like,
)


def _leading(apply: Callable[[np.ndarray], np.ndarray], rows: np.ndarray, steps: int) -> np.ndarray:
    """Each step takes the best of the rows, their images, and the rows of a step earlier."""
    count, basis, images = len(rows), rows, apply(rows)
    for _ in range(steps):
        new = orthonormal_rows(np.vstack([basis, images[:count]]))[len(basis) :]
        if not len(new):
            break
        basis, images = np.vstack([basis, new]), np.vstack([images, apply(new)])
        values, vectors = np.linalg.eigh(basis @ images.T)
        best = vectors.T[np.argsort(-np.abs(values))[:count]]
        kept = orthonormal_rows(np.vstack([best, np.eye(count, len(basis))]))
        basis, images = kept @ basis, kept @ images
    return basis[:count]


def levels_between(left: Side, centre: Tensor, change: ByHeight, right: Side) -> Tensor:
    """From those beside another right side, whose overlaps with this one are the `change`."""
    count, guess = len(next(iter(centre.values()))), Tensor()
    for edge in (x for x in left.enlarged().places if x.target in right.sizes):
        if edge in centre and edge.target in change:
            guess[edge] = centre[edge] @ change[edge.target]
        else:
            guess[edge] = np.zeros((count, left.sizes[edge.source], right.sizes[edge.target]))
    guess = orthonormal(guess)

    def apply(rows: np.ndarray) -> np.ndarray:
        images = applied(left.end.bulk, left.blocks[-1], shaped_like(guess, rows), right.blocks[-1])
        return flattened({edge: images[edge] for edge in guess})

    # The gaps are of order 1/N, and such an iteration goes with their root.
    return shaped_like(guess, _leading(apply, flattened(guess), math.isqrt(len(left))))

"""The static plan of the blocked contraction: which block meets which matrix, and where it goes.

The state is one array for each tuple of heights at the cuts. Part of the way through, a block is
named by the top heights up to the current cut and the bottom heights from it on, and its axes are
(bond, chunks still to do, a ring's open bond, chunks done).
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.strips import walks
from tnlattice.transfer.cuts import Bond, Cuts
from tnlattice.transfer.paths import PathSpace

Tuple = tuple[int, ...]
Name = tuple[Tuple, Tuple]


class Chunk(NamedTuple):
    paths: np.ndarray  # [path, step] -> edge
    between: dict[Tuple, range]  # the paths that join two heights


class Product(NamedTuple):
    """Stack the `inputs`, multiply by one matrix, and cut the result into the `outputs`."""

    matrix: int
    inputs: tuple[tuple[Name, int], ...]  # with the number of rows of each
    outputs: tuple[tuple[Name, int, int, int], ...]  # with the sizes (bond, open bond, chunk)


@dataclass(frozen=True, eq=False)
class Plan:
    cuts: Cuts
    chunks: tuple[Chunk, ...]
    blocks: dict[Tuple, int]  # in the order of the flat vector, with their sizes
    products: tuple[Product, ...]
    # For each chunk, the matrices cut from it: where each row and column sits in the merged chunk.
    matrices: tuple[tuple[tuple[np.ndarray, np.ndarray], ...], ...]


def _chunk(space: PathSpace, start: int, stop: int) -> Chunk:
    paths = walks(space.graph, space.levels[start:stop], list(space.allowed[start : stop + 1]))
    counts = space.counts(start, stop).astype(np.int64)
    stops = counts.cumsum().reshape(counts.shape)
    pairs = np.argwhere(counts).tolist()
    return Chunk(paths, {(a, b): range(stops[a, b] - counts[a, b], stops[a, b]) for a, b in pairs})


@lru_cache(maxsize=256)
def layout(space: PathSpace, cuts: Cuts) -> tuple[tuple[Chunk, ...], dict[Tuple, int]]:
    """The chunks, and the size of the block for each tuple of heights at the cuts."""
    chunks = tuple(_chunk(space, start, stop) for start, stop in pairwise(cuts))
    tuples: list[Tuple] = [(int(a),) for a in np.flatnonzero(space.allowed[0])]
    for chunk in chunks:
        tuples = [(*heights, b) for heights in tuples for a, b in chunk.between if a == heights[-1]]
    return chunks, {
        heights: prod(
            len(c.between[ends]) for c, ends in zip(chunks, pairwise(heights), strict=True)
        )
        for heights in tuples
        if not space.ring or heights[0] == heights[-1]
    }


def basis_edges(space: PathSpace, cuts: Cuts) -> np.ndarray:
    """[state, step]: the edges of every path, in the order of the flat vector."""
    chunks, blocks = layout(space, cuts)
    parts = []
    for heights in blocks:
        ranges = [c.between[ends] for c, ends in zip(chunks, pairwise(heights), strict=True)]
        grids = np.meshgrid(*ranges, indexing="ij")
        parts.append(np.hstack([c.paths[g.ravel()] for c, g in zip(chunks, grids, strict=True)]))
    return np.vstack(parts)


def _positions(*axes: tuple[range, int]) -> np.ndarray:
    """The flat offsets of a grid, given the range and the stride of each axis."""
    offsets = np.zeros(1, dtype=np.int64)
    for values, stride in axes:
        offsets = (offsets[:, None] + np.array(values) * stride).ravel()
    return offsets


@lru_cache(maxsize=256)
def make_plan(space: PathSpace, bond: Bond, cuts: Cuts) -> Plan:
    chunks, blocks = layout(space, cuts)
    inner, closing = bond.sizes(space), bond.closing_sizes(space)
    closing_width = int(closing.max())
    names: list[Name] = [((), heights) for heights in blocks]
    products: list[Product] = []
    matrices: list[tuple[tuple[np.ndarray, np.ndarray], ...]] = []
    for n, chunk in enumerate(chunks):
        first, last = n == 0, n == len(chunks) - 1
        right_sizes = closing if last else inner
        top_stride, right_stride = len(chunk.paths), len(chunk.paths) ** 2
        left_stride = right_stride * (closing_width if last else int(inner.max()))
        continuations = defaultdict(list)
        for top in sorted({heights[: n + 2] for heights in blocks}):
            continuations[() if first else top[:-1]].append(top)
        groups = defaultdict(list)
        for top, bottom in names:
            groups[top, () if last else bottom[1:]].append(bottom)

        known: dict[tuple[bytes, bytes], int] = {}
        found: list[tuple[np.ndarray, np.ndarray]] = []
        names, offset = [], sum(map(len, matrices))
        for (top, ahead), bottoms in groups.items():
            # The bond on the far side of an outer chunk is a ring's open bond.
            columns = [
                _positions(
                    (range(1 if first else inner[top[-1], bottom[0]]), left_stride),
                    (chunk.between[bottom[:2]], 1),
                    (
                        range(closing[top[0], bottom[-1]] if last and space.ring else 1),
                        right_stride,
                    ),
                )
                for bottom in bottoms
            ]
            rows, outputs = [], []
            for new in continuations[top]:
                width = 1 if last else int(right_sizes[new[-1], ahead[0]])
                opened = closing[new[0], bottoms[0][0]] if first else 1
                if width and opened:
                    paths = chunk.between[new[-2], new[-1]]
                    axes = (range(width), right_stride), (range(opened), left_stride)
                    rows.append(_positions(*axes, (paths, top_stride)))
                    outputs.append(((new, ahead), width, int(opened), len(paths)))
            if outputs:
                matrix = np.concatenate(rows), np.concatenate(columns)
                number = known.setdefault((matrix[0].tobytes(), matrix[1].tobytes()), len(known))
                found += [matrix] if number == len(found) else []
                inputs = tuple(((top, b), len(c)) for b, c in zip(bottoms, columns, strict=True))
                products.append(Product(offset + number, inputs, tuple(outputs)))
                names += [name for name, *_ in outputs]
        matrices.append(tuple(found))
    return Plan(cuts, chunks, blocks, tuple(products), tuple(matrices))

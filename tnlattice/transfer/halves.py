"""Read a flat vector at the vertices of its paths, with no table of the vector's size."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import pairwise
from math import prod
from typing import NamedTuple

import numpy as np

from tnlattice.lattice.fusion import edges
from tnlattice.transfer.plan import Chunk, Tuple, layout
from tnlattice.transfer.sectors import Sector


class _Vertex(NamedTuple):
    number: int  # of its chunk
    chunk: Chunk
    offset: int  # the steps before it in the chunk
    heights: np.ndarray  # of each of the chunk's paths there


def _vertex(sector: Sector, vertex: int) -> _Vertex:
    space, cuts = sector.network.space, sector.cuts
    number = min(int(np.searchsorted(cuts, vertex, side="right")), len(cuts) - 1) - 1
    chunk, offset = layout(space, cuts)[0][number], vertex - cuts[number]
    if offset:
        heights = edges(space.graph, space.levels[vertex - 1]).target[chunk.paths[:, offset - 1]]
    else:
        heights = edges(space.graph, space.levels[vertex]).source[chunk.paths[:, 0]]
    return _Vertex(number, chunk, offset, heights)


def _blocks(sector: Sector, vector: np.ndarray, number: int) -> Iterator[tuple[Tuple, np.ndarray]]:
    """The heights at the cuts, and [chunks before, path of this chunk, chunks after]."""
    (chunks, blocks), start = layout(sector.network.space, sector.cuts), 0
    for heights, size in blocks.items():
        counts = [len(c.between[ends]) for c, ends in zip(chunks, pairwise(heights), strict=True)]
        yield (
            heights,
            vector[start : start + size].reshape(prod(counts[:number]), counts[number], -1),
        )
        start += size


def height_weights(sector: Sector, vector: np.ndarray, vertex: int) -> np.ndarray:
    """The squared norm of the vector's part with each height at this vertex."""
    at, found = _vertex(sector, vertex), np.zeros(sector.network.space.graph.nodes)
    for heights, block in _blocks(sector, vector, at.number):
        own = at.chunk.between[heights[at.number : at.number + 2]]
        np.add.at(found, at.heights[own], np.einsum("ipj,ipj->p", block, block.conj()).real)
    return found


def schmidt_weights(sector: Sector, vector: np.ndarray, vertex: int) -> dict[int, np.ndarray]:
    """By the height at the vertex, which is all that the two halves of a strip share."""
    at = _vertex(sector, vertex)
    tiles: dict[int, dict[Tuple, list[np.ndarray]]] = defaultdict(lambda: defaultdict(list))
    for heights, block in _blocks(sector, vector, at.number):
        own = at.chunk.between[heights[at.number : at.number + 2]]
        for height in np.unique(at.heights[own]).tolist():
            (through,) = np.nonzero(at.heights[own] == height)
            paths = at.chunk.paths[own][through]
            heads = len({tuple(x) for x in paths[:, : at.offset].tolist()})
            tile = block[:, through[np.lexsort(paths.T[::-1])]].reshape(len(block) * heads, -1)
            tiles[height][heights[: at.number + 1]].append(tile)
    found = {}
    for height, rows in tiles.items():
        matrix = np.block(list(rows.values()))
        matrix = matrix if len(matrix) <= matrix.shape[1] else matrix.T
        found[height] = np.linalg.eigvalsh(matrix @ matrix.conj().T)
    return found

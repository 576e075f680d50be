"""The constant tensors M_j of the fused faces, built on the host from the graph alone.

V_k is the space of level-k edges. A face maps its left and bottom edges, V_p ⊗ V_k, to its top
and right edges, V_k ⊗ V_p, and M_j is the part of that map which passes through level j. It is
found from the braid limit and a Casimir operator. Both are built from isometries, so no digits
are lost at high levels, as they would be in a fit to samples of the fused block.

Fusion on A, D and E graphs is due to Zhou and Pearce (hep-th/9405019).
"""

from collections.abc import Iterator
from functools import cache, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from tnlattice.graphs import Graph

Sparse: TypeAlias = sparse.csr_array


class Edges(NamedTuple):
    """The directed edges of one level, sorted by their ends."""

    source: np.ndarray
    target: np.ndarray
    copy: np.ndarray
    lookup: np.ndarray  # [source, target, copy] -> edge, or −1

    @property
    def number(self) -> int:
        return len(self.source)

    def reversed(self) -> np.ndarray:
        return self.lookup[self.target, self.source, self.copy]


@cache
def edges(graph: Graph, level: int) -> Edges:
    counts = graph.edges(level)
    present = np.arange(counts.max()) < counts[:, :, None]
    index = np.full(present.shape, -1)
    index[present] = np.arange(present.sum())
    source, target, copy = np.nonzero(present)
    return Edges(source, target, copy, index)


def channels(graph: Graph, k: int, p: int) -> range:
    """The levels j in V_k ⊗ V_p."""
    return range(abs(k - p), min(k + p, 2 * graph.coxeter - 4 - k - p) + 1, 2)


def _kron(left: Sparse | int, right: Sparse | int) -> Sparse:
    """The Kronecker product; a number stands for the identity of that size."""
    factors = [sparse.eye_array(x) if isinstance(x, int) else x for x in (left, right)]
    return sparse.kron(*factors, format="csr")


def _matrix(
    values: ArrayLike, rows: ArrayLike, columns: ArrayLike, shape: tuple[int, int]
) -> Sparse:
    return sparse.csr_array((np.broadcast_to(values, np.shape(rows)), (rows, columns)), shape=shape)


def _two_step_paths(graph: Graph, first: int, second: int) -> Iterator[tuple[int, int, np.ndarray]]:
    """For each pair of ends, where the connected pairs of edges sit in V_first ⊗ V_second."""
    one, two = edges(graph, first), edges(graph, second)
    left, right = np.nonzero(one.target[:, None] == two.source)
    ends = one.source[left] * graph.nodes + two.target[right]
    for pair in np.unique(ends):
        yield *divmod(int(pair), graph.nodes), (left * two.number + right)[ends == pair]


@cache
def _cup(graph: Graph) -> Sparse:
    """Takes a node d to the paths d → a → d, weighted by √(ψ_a/ψ_d)."""
    step, psi = edges(graph, 1), graph.perron()
    rows = np.arange(step.number) * step.number + step.reversed()
    weights = np.sqrt(psi[step.target] / psi[step.source])
    return _matrix(weights, rows, step.source, (step.number**2, graph.nodes))


class _Basis(NamedTuple):
    split_last: Sparse  # V_k -> V_{k−1} ⊗ V_1
    split_first: Sparse  # V_k -> V_1 ⊗ V_{k−1}
    parity: np.ndarray  # the sign that each edge takes when it is walked backwards


def _jones_wenzl(graph: Graph, level: int) -> Sparse:
    """An orthonormal basis of the paths in V_{k−1} ⊗ V_1 that cannot be capped off."""
    step, new = edges(graph, 1).number, edges(graph, level)
    cap = _kron(edges(graph, level - 2).number, _cup(graph).T)
    cap = cap @ _kron(_basis(graph, level - 1).split_last, step)
    gram = (cap.T @ cap).tocsr()
    basis = sparse.lil_array((gram.shape[0], new.number))
    for a, b, paths in _two_step_paths(graph, level - 1, 1):
        kernel = np.linalg.eigh(gram[paths][:, paths].toarray())[1]
        for copy, vector in enumerate(kernel.T[: graph.edges(level)[a, b]]):
            lowest_path = vector[np.abs(vector) > 1e-9][0]
            basis[paths, [new.lookup[a, b, copy]] * len(paths)] = vector * np.sign(lowest_path)
    return basis.tocsr()


@cache
def _basis(graph: Graph, level: int) -> _Basis:
    step, new, old = edges(graph, 1), edges(graph, level), edges(graph, level - 1)
    if level == 1:
        own, shape = np.arange(step.number), (graph.nodes * step.number, step.number)
        last = _matrix(1.0, step.source * step.number + own, own, shape)
        first = _matrix(1.0, own * graph.nodes + step.target, own, shape)
        return _Basis(last, first, np.ones(step.number))
    below, last = _basis(graph, level - 1), _jones_wenzl(graph, level)
    first = _kron(step.number, below.split_last.T) @ _kron(below.split_first, step.number) @ last
    pairs = np.arange(old.number * step.number)
    head, tail = np.divmod(pairs, step.number)
    mirrored = step.reversed()[tail] * old.number + old.reversed()[head]
    reversal = first.T @ _matrix(below.parity[head], mirrored, pairs, (len(pairs),) * 2) @ last
    reversal = reversal.toarray()

    # Turn the basis so that reversing an edge gives its opposite, up to a sign on loops.
    turn, parity = np.eye(new.number), np.ones(new.number)
    for a, b in zip(*np.nonzero(np.tril(graph.edges(level))), strict=True):
        there, back = (x[x >= 0] for x in (new.lookup[a, b], new.lookup[b, a]))
        block = reversal[np.ix_(there, back)]
        if a == b:
            signs, block = np.linalg.eigh(block)
            parity[there] = np.sign(signs)
        # Made exactly orthogonal, or its rounding error would triple with every level.
        before, _, after = np.linalg.svd(block)
        turn[np.ix_(there, there)] = before @ after
    return _Basis(last @ sparse.csr_array(turn), first @ sparse.csr_array(turn), parity)


def reversal_signs(graph: Graph, level: int) -> np.ndarray:
    """[a, b, copy]: the sign of a reversed edge, 0 where there is none. On A graphs never −1."""
    index = edges(graph, level).lookup
    return np.where(index >= 0, _basis(graph, level).parity[index] if level else 1.0, 0.0)


@lru_cache(maxsize=64)
def _braid(graph: Graph, p: int, k: int) -> Sparse:
    """The face V_p ⊗ V_k -> V_k ⊗ V_p at u = i∞, scaled to 1 on the highest level."""
    side, step = edges(graph, p), edges(graph, 1).number
    if k == 0:
        own, shape = np.arange(side.number), (graph.nodes * side.number,) * 2
        return _matrix(1.0, side.source * side.number + own, own * graph.nodes + side.target, shape)
    if k == p == 1:
        paths = np.concatenate([x for _, _, x in _two_step_paths(graph, 1, 1)])
        monoid = _cup(graph) @ _cup(graph).T
        return _matrix(1.0, paths, paths, monoid.shape) - np.exp(-1j * graph.lam) * monoid
    if k == 1:
        split = _basis(graph, p).split_last
        crossed = _kron(edges(graph, p - 1).number, _braid(graph, 1, 1)) @ _kron(split, step)
        return _kron(step, split.T) @ (_kron(_braid(graph, p - 1, 1), step) @ crossed)
    split = _basis(graph, k).split_last
    crossed = _kron(_braid(graph, p, k - 1), step) @ _kron(side.number, split)
    crossed = _kron(edges(graph, k - 1).number, _braid(graph, p, 1)) @ crossed
    return _kron(split.T, side.number) @ crossed


def _casimir(graph: Graph, p: int, k: int) -> Sparse:
    """The monoid between the touching strands of V_p ⊗ V_k. It falls as the level j rises."""
    step, psi = edges(graph, 1), graph.perron()
    rest, back = edges(graph, k - 1).number, step.reversed()
    last, first = _basis(graph, p).split_last, _basis(graph, k).split_first
    left = [last[edge :: step.number] for edge in range(step.number)]
    right = [first[edge * rest : (edge + 1) * rest] for edge in back]
    weight = np.sqrt(psi[step.target] / psi[step.source])
    caps = [
        sum(weight[e] * _kron(left[e], right[e]) for e in np.flatnonzero(step.source == node))
        for node in range(graph.nodes)
    ]
    stacked = sparse.vstack(caps, format="csr")
    return (stacked.T @ stacked).tocsr()


@lru_cache(maxsize=64)
def face_channels(graph: Graph, k: int, p: int) -> np.ndarray:
    """M_j as [j, copy of the left edge, copy of the right edge, top edge, bottom edge].

    Horizontal edges point right and vertical edges point down.
    """
    across, side, levels = edges(graph, k), edges(graph, p), np.array(channels(graph, k, p))
    lam, copies = graph.lam, side.lookup.shape[2]
    braid = _braid(graph, p, k)
    casimir = _casimir(graph, p, k) if k else sparse.csr_array(braid.shape)
    outputs = {(d, b): paths for d, b, paths in _two_step_paths(graph, k, p)}
    phases = [np.prod(-np.exp(1j * lam * np.arange(j + 2, k + p + 1, 2))) for j in levels]
    table = np.zeros((len(levels), copies, copies, across.number, across.number))
    for d, b, inputs in _two_step_paths(graph, p, k):
        vectors = np.linalg.eigh(casimir[inputs][:, inputs].toarray())[1][:, ::-1]
        owner = np.repeat(np.arange(len(levels)), [graph.edges(j)[d, b] for j in levels])
        block = braid[outputs[d, b]][:, inputs].toarray()
        left, bottom = np.divmod(inputs, across.number)
        top, right = np.divmod(outputs[d, b][:, None], side.number)
        for n, phase in enumerate(phases):
            part = vectors[:, owner == n]
            table[n, side.copy[left], side.copy[right], top, bottom] = (
                phase * block @ part @ part.T
            ).real
    table[np.abs(table) < 1e-15] = 0
    table.setflags(write=False)
    return table

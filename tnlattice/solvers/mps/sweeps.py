"""Two-site sweeps that carry all levels at once, and the growth of the chain from its middle.

A step applies the transfer matrix once to the levels on two edges. Its spectrum falls off
exponentially, so that one power step removes most of a local error and no eigensolver is needed.
"""

from typing import NamedTuple

import numpy as np

from tnlattice.lattice.blocks import Strip
from tnlattice.report.progress import Report
from tnlattice.solvers.mps import tuning
from tnlattice.solvers.mps.blocks import Block
from tnlattice.solvers.mps.mirror import levels_between
from tnlattice.solvers.mps.mpo import LEFT, RIGHT, Mpo
from tnlattice.solvers.mps.sides import Side, push_singlet
from tnlattice.solvers.mps.states import ByHeight, StripStates, Tensor, orthonormal, overlap, turned


class Truncation(NamedTuple):
    cutoff: float  # the weight that one bond may discard
    max_bond: int


class Discarded(NamedTuple):
    outward: float  # by blocks that only serve the way back
    inward: float  # by the blocks that stay


def _mean_density(levels: np.ndarray) -> np.ndarray:
    side_by_side = np.hstack(list(levels))
    return side_by_side @ side_by_side.T / len(levels)


def _truncated(states: ByHeight, limits: Truncation) -> tuple[ByHeight, float]:
    """The leading eigenvectors of the levels' mean density matrix, and the weight of the rest."""
    pairs = {b: np.linalg.eigh(_mean_density(x)) for b, x in states.items()}
    weights = np.concatenate([x.eigenvalues for x in pairs.values()]).clip(0)
    order = np.argsort(weights, kind="stable")
    tails = np.append(0, np.cumsum(weights[order]))
    needed = len(tails) - int(np.searchsorted(tails, limits.cutoff))
    dropped = max(len(order) - min(max(needed, tuning.FREE_BOND), limits.max_bond), 0)
    heights = np.repeat(list(pairs), [len(x.eigenvalues) for x in pairs.values()])
    counts = np.bincount(heights[order[dropped:]], minlength=max(pairs) + 1)
    kept = {b: x.eigenvectors[:, -counts[b] :].copy() for b, x in pairs.items() if counts[b]}
    return kept, float(tails[dropped])


class Sweeper:
    """The levels sit on one edge, and move away from the `near` side."""

    def __init__(self, mpo: Mpo, sides: list[Side], centre: Tensor, report: Report) -> None:
        """At first the left side is the near one."""
        self._mpo, self._sides, self._near, self._centre = mpo, sides, LEFT, centre
        self._report, self.steps = report, 0

    @classmethod
    def resumed(cls, mpo: Mpo, states: StripStates, report: Report) -> "Sweeper":
        left, right = (Side(x) for x in mpo.ends)
        for side, tensors in (left, states.left), (right, states.right):
            for tensor in tensors:
                side.push(tensor)
        return cls(mpo, [left, right], states.centre, report)

    @classmethod
    def at_random(cls, mpo: Mpo, size: int, count: int, report: Report) -> "Sweeper":
        """On a short chain. Random states have a part of every symmetry, so none is missed."""
        left, right = (Side(x) for x in mpo.ends)
        for side, length in zip((left, right), _halves(size), strict=True):
            while len(side) < length:
                side.push_whole()
        rng, enlarged = np.random.default_rng(0), left.enlarged()
        shapes = {b: (count, n, right.sizes.get(b, 0)) for b, n in enlarged.sizes.items()}
        centre = {b: rng.normal(size=x) for b, x in shapes.items() if x[2]}
        return cls(mpo, [left, right], orthonormal(enlarged.by_edge(centre)), report)

    @property
    def size(self) -> int:
        """The number of faces."""
        return sum(map(len, self._sides)) - 1

    @property
    def bond_dimension(self) -> int:
        return max(sum(x.sizes.values()) for side in self._sides for x in side.blocks)

    @property
    def bytes(self) -> int:
        blocks = (x for side in self._sides for x in side.blocks)
        arrays = (y for x in blocks for y in (*x.tensor.values(), *x.operator.values()))
        return sum({id(x): x.nbytes for x in arrays}.values())  # mirror images share theirs

    @property
    def environments(self) -> list[Block]:
        """On the left and on the right of the levels."""
        return [side.blocks[-1] for side in self._sides]

    def _step(self, limits: Truncation) -> float:
        """Improve the levels on their edge and the next, and move on. It gives the lost weight."""
        near, far = self._sides[self._near], self._sides[1 - self._near]
        last = far.pop()
        first, second = near.opened(self._centre, last.sizes), far.opened(last.tensor, last.sizes)
        states = orthonormal({b: x @ second[b][0].T for b, x in first.items() if b in second})
        del first, second
        kept, discarded = _truncated(states, limits)
        near.push(near.enlarged().by_edge({b: x[None] for b, x in kept.items()}))
        moved = {b: states[b].swapaxes(1, 2) @ x for b, x in kept.items()}
        self._centre = turned(far.enlarged().by_edge(moved))
        self.steps += 1
        return discarded

    def _turn_to(self, side: int) -> None:
        if self._near != side:
            self._near, self._centre = side, turned(self._centre)

    def _move_to(self, place: int, limits: Truncation) -> float:
        """Until the left block holds so many edges. It gives the weight that was discarded."""
        left, discarded = self._sides[LEFT], 0.0
        while len(left) != place:
            self._turn_to(LEFT if len(left) < place else RIGHT)
            discarded += self._step(limits)
        return discarded

    def sweep(self, limits: Truncation) -> Discarded:
        """To each end and back to the middle. If the ends are alike, one serves for both."""
        outward = limits._replace(cutoff=limits.cutoff * tuning.OUTWARD_LOOSENESS)
        middle, losses = _halves(self.size)[LEFT], []
        ends = (0,) if self._mpo.is_mirrored else (self.size + 1, 0)
        for done, end in enumerate(ends):
            self._report(done, len(ends))
            losses.append([self._move_to(end, outward), self._move_to(middle, limits)])
        if self._mpo.is_mirrored:
            self._reflect()
        return Discarded(*(2 * np.mean(losses, axis=0)).tolist())

    def _reflect(self) -> None:
        """After the way back from the left end."""
        left, old = self._sides[LEFT], self._sides.pop().tensors
        self._sides.append(right := Side(self._mpo.ends[RIGHT]))
        right.push_mirror_images(left.tensors[: len(old)])
        change = overlap(old, right.tensors)
        del old
        self._centre = levels_between(left, self._centre, change, right)

    def grow(self, strip: Strip, limits: Truncation) -> None:
        """Two faces at a time, so that the towers of both boundaries compete at every size."""
        while self.size < strip.size:
            self._report(self.size, strip.size)
            push_singlet(self._sides[RIGHT], strip)
            middle = _halves(self.size)[LEFT]
            for shift in (1, -1, 0):
                self._move_to(middle + shift, limits)

    def keep(self, mixing: np.ndarray) -> None:
        """These combinations of the levels that `states` gives."""
        self._centre = self.states().mixed(mixing).centre

    def states(self) -> StripStates:
        """Between sweeps."""
        self._turn_to(LEFT)
        left, right = (side.tensors for side in self._sides)
        return StripStates(left, right, orthonormal(self._centre))


def _halves(size: int) -> tuple[int, int]:
    """How many edges lie on each side of the middle one, with the columns."""
    return size // 2 + 1, size - size // 2

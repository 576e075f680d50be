"""The blocks of a whole chain, and the sweeps that improve them."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np

from tnlattice._arrays import Array
from tnlattice.lattice.blocks import Strip
from tnlattice.lattice.terms import Term
from tnlattice.report.progress import Report
from tnlattice.solvers.mps.chain import End
from tnlattice.solvers.mps.cuts import Cut
from tnlattice.solvers.mps.states import Half, StripStates
from tnlattice.solvers.mps.steps import (
    Block,
    ByHeight,
    Moved,
    coupled_after,
    couplings,
    enlarged,
    mirrored,
    renormalised,
    step,
)

LEFT, RIGHT = 0, 1


def _part(term: Term, paths: np.ndarray) -> np.ndarray:
    """The term between these paths, without the constant that all diagonal entries share."""
    places = {tuple(path): n for n, path in enumerate(term.paths.tolist())}
    own = [places[tuple(path)] for path in paths.tolist()]
    shifted = (term.matrix - np.diag(term.matrix).mean() * np.eye(len(term.matrix))).real
    return (shifted + shifted.T)[np.ix_(own, own)] / 2


def _end_block(cut: Cut, end: End) -> Block:
    """The column alone."""
    coupled: ByHeight = {}
    own = {a: end.states.get(a, np.zeros(0, int)) for a in cut.sizes}
    for b, slots in cut.slots.items():
        rows = [x.rows.start + n for x in slots for n in range(len(own[x.source]))]
        paths = np.array([(edge, x.edge) for x in slots for edge in own[x.source]], int)
        coupled[b] = np.zeros((cut.enlarged[b],) * 2)
        coupled[b][np.ix_(rows, rows)] = _part(end.term, paths)
    tensor: ByHeight = {
        a: np.zeros((cut.following.enlarged[a], size)) for a, size in cut.sizes.items()
    }
    return Block(tensor, {a: np.arange(n) < len(own[a]) for a, n in cut.sizes.items()}, coupled)


def _embedded(array: Array, shape: tuple[int, ...], *places: np.ndarray) -> np.ndarray:
    wider = np.zeros(shape, array.dtype)
    wider[np.ix_(*places)] = array
    return wider


def _widened(block: Block, old: Cut, new: Cut) -> Block:
    before, after = old.following.places_in(new.following), old.places_in(new)
    own = {a: np.arange(size) for a, size in old.sizes.items()}
    return Block(
        {
            a: _embedded(x, (new.following.enlarged[a], new.sizes[a]), before[a], own[a])
            for a, x in block.tensor.items()
        },
        {a: _embedded(x, (new.sizes[a],), own[a]) for a, x in block.present.items()},
        {
            b: _embedded(x, (new.enlarged[b],) * 2, after[b], after[b])
            for b, x in block.coupled.items()
        },
    )


class Side:
    """The blocks from one end. The n-th holds the column and n edges of the bulk."""

    def __init__(self, end: End, cut: Cut, blocks: list[Block] | None = None) -> None:
        self.end, self.first_cut = end, cut
        self.blocks = blocks or [_end_block(cut, end)]
        self.terms = {
            x.is_odd: [_part(end.bulk, y.paths) for y in couplings(x)] for x in (cut, cut.following)
        }

    def cut(self, length: int) -> Cut:
        return self.first_cut.after(length)

    def fits_whole(self, length: int) -> bool:
        """Whether the block of this length can take one more edge and lose nothing."""
        cut = self.cut(length)
        usable = enlarged(cut, self.blocks[length].present, np)
        return all(np.sum(x) <= cut.following.sizes[b] for b, x in usable.items())

    def extend(self) -> None:
        """By one edge, keeping the states of the lowest energy."""
        cut, last = self.cut(len(self.blocks) - 1), self.blocks[-1]
        merits = {b: -x / (4 * np.abs(x).sum() + 1) for b, x in last.coupled.items()}
        self.blocks.append(renormalised(cut, last, merits, self.terms[cut.is_odd], np))

    def adopt(self, half: Half) -> None:
        """Take over the states of blocks that were made for another Hamiltonian."""
        for length, (tensor, present) in enumerate(
            zip(half.tensors[1:], half.present[1:], strict=True)
        ):
            cut, coupled = self.cut(length), self.blocks[-1].coupled
            own = {b: x.T @ coupled[b] @ x for b, x in tensor.items()}
            terms = self.terms[cut.is_odd]
            self.blocks.append(Block(tensor, present, coupled_after(cut, tensor, own, terms, np)))

    @property
    def margin(self) -> int:
        """A sweep turns where the blocks hold every path."""
        last = len(self.blocks) - 1
        return next(n for n in range(last + 1) if n == last or not self.fits_whole(n))

    def half(self) -> Half:
        tensors, present = [x.tensor for x in self.blocks], [x.present for x in self.blocks]
        return Half(self.first_cut, *jax.device_get((tensors, present)))

    def widened(self, bond: int) -> "Side":
        first = replace(self.first_cut, bond=bond)
        blocks = [_widened(x, self.cut(n), first.after(n)) for n, x in enumerate(self.blocks)]
        return Side(self.end, first, blocks)


class Effort(NamedTuple):
    weights: np.ndarray  # of the levels, in the density matrix
    iterations: int
    noise: float = 0.0


class Sweeper:
    """Between calls, the levels sit on the middle edge, seen from the left."""

    def __init__(self, sides: list[Side], centre: ByHeight) -> None:
        self.sides, self.centre = sides, centre
        self.lengths, self.steps = [len(side.blocks) - 1 for side in sides], 0
        self.margins = [side.margin for side in sides]

    @classmethod
    def fresh(cls, strip: Strip, ends: tuple[End, End], bond: int, count: int) -> "Sweeper":
        """Random states have a part of every symmetry, so that none is missed."""
        odd, middle = strip.model.graph.odd_nodes(), strip.size // 2
        least = max(len(x) for end in ends for x in end.states.values())
        sides = [Side(x, Cut(strip.model, bond, bool(odd[min(x.states)]), least)) for x in ends]
        for side, length in zip(sides, (middle, strip.size - 1 - middle), strict=True):
            while len(side.blocks) <= length:
                side.extend()
        cut, rng = sides[LEFT].cut(middle), np.random.default_rng(0)
        shapes = {b: (count, cut.enlarged[b], n) for b, n in cut.following.sizes.items()}
        return cls(sides, {b: rng.normal(size=x) / np.sqrt(cut.entries) for b, x in shapes.items()})

    @classmethod
    def resumed(cls, ends: tuple[End, End], states: StripStates) -> "Sweeper":
        sides = [Side(ends[LEFT], states.left.cut), Side(ends[RIGHT], states.right.cut)]
        sides[LEFT].adopt(states.left)
        sides[RIGHT].adopt(states.right)
        return cls(sides, states.centre)

    @property
    def bond(self) -> int:
        return self.sides[LEFT].first_cut.bond

    def states(self) -> StripStates:
        left, right = (side.half() for side in self.sides)
        return StripStates(left, right, jax.device_get(self.centre))

    def _step(self, side: int, effort: Effort) -> Moved:
        near, far = self.sides[side], self.sides[1 - side]
        cut = near.cut(len(near.blocks) - 1)
        blocks, terms = (near.blocks[-1], far.blocks[-1]), near.terms[cut.is_odd]
        return step(
            cut, *blocks, self.centre, terms, effort.weights, effort.iterations, effort.noise
        )

    def _leg(self, side: int, remaining: int, effort: Effort, report: Report) -> np.ndarray:
        """Away from this side, until the other's block has so many edges left."""
        near, far, discarded = self.sides[side], self.sides[1 - side], np.zeros(len(effort.weights))
        while len(far.blocks) - 1 > remaining:
            report(len(self.sides[LEFT].blocks), sum(self.lengths) + 1)
            moved = self._step(side, effort)
            near.blocks.append(moved.block)
            far.blocks.pop()
            self.centre, discarded = moved.guess, discarded + np.asarray(moved.discarded)
            self.steps += 1
        return discarded

    def _turn(self, side: int) -> None:
        near = self.sides[side]
        self.centre = mirrored(near.cut(len(near.blocks) - 1), jax.device_get(self.centre), np)

    def settle(self, effort: Effort) -> np.ndarray:
        """Improve the levels where they are, and give their energies above the lowest."""
        moved = self._step(LEFT, effort)
        self.centre, energies = moved.states, np.asarray(moved.energies)
        return energies - energies[0]

    def visit(self, end: int, effort: Effort, report: Report) -> np.ndarray:
        """Sweep to one end and back. It gives the weight that each level lost on the way back.

        Only the blocks of the way back are kept, so the noise goes into those of the way out.
        """
        if end == LEFT:
            self._turn(LEFT)
        self._leg(1 - end, self.margins[end], effort, report)
        self._turn(1 - end)
        discarded = self._leg(end, self.lengths[1 - end], effort._replace(noise=0.0), report)
        if end == RIGHT:
            self._turn(RIGHT)
        return discarded

    def widen(self, bond: int) -> None:
        old = self.sides[LEFT].cut(self.lengths[LEFT])
        self.sides = [side.widened(bond) for side in self.sides]
        new = self.sides[LEFT].cut(self.lengths[LEFT])
        rows, count = old.places_in(new), len(next(iter(self.centre.values())))
        self.centre = {
            b: _embedded(
                x,
                (count, new.enlarged[b], new.following.sizes[b]),
                np.arange(count),
                rows[b],
                np.arange(x.shape[2]),
            )
            for b, x in self.centre.items()
        }

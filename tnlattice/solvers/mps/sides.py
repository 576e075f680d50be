"""The stack of blocks from one end of a strip."""

import numpy as np

from tnlattice.lattice.blocks import Strip
from tnlattice.lattice.fusion import reversal_signs
from tnlattice.solvers.mps import tuning
from tnlattice.solvers.mps.blocks import Block, Enlarged, empty_block, extended, opened
from tnlattice.solvers.mps.mpo import End
from tnlattice.solvers.mps.states import ByHeight, Sizes, Tensor


class Side:
    """The blocks from one end. The n-th holds n edges, of which the first is the column's.

    Their environments would be most of the memory. So in the depth of the stack only checkpoints
    keep theirs, and the others are made again when the sweep comes back.
    """

    def __init__(self, end: End) -> None:
        self.end, self.blocks = end, [empty_block(end)]

    def __len__(self) -> int:
        return len(self.blocks) - 1

    @property
    def sizes(self) -> Sizes:
        return self.blocks[-1].sizes

    def enlarged(self) -> Enlarged:
        return Enlarged.of(self.end.site(len(self)), self.sizes)

    @property
    def tensors(self) -> list[Tensor]:
        return [x.tensor for x in self.blocks[1:]]

    def opened(self, tensor: Tensor, far: Sizes) -> ByHeight:
        return opened(self.end.site(len(self)), self.blocks[-1], tensor, far)

    def push(self, tensor: Tensor) -> None:
        self.blocks.append(extended(self.end.site(len(self)), self.blocks[-1], tensor))
        deep = len(self) - tuning.CHECKPOINTS
        if deep > 0 and deep % tuning.CHECKPOINTS:
            self._forget(deep)

    def _forget(self, place: int) -> None:
        self.blocks[place] = self.blocks[place]._replace(operator={})

    def push_mirror_images(self, tensors: list[Tensor]) -> None:
        """Of the other end's first blocks. No sweep goes into them, so one checkpoint will do."""
        checkpoint = len(tensors) - len(tensors) % tuning.CHECKPOINTS
        for place, tensor in enumerate(tensors):
            self.push(self.end.site(place).mirrored(tensor))
            if place not in (0, checkpoint):
                self._forget(place)

    def push_whole(self) -> None:
        """One more edge, with every state kept."""
        enlarged = self.enlarged()
        self.push(enlarged.by_edge({b: np.eye(n)[None] for b, n in enlarged.sizes.items()}))

    def pop(self) -> Block:
        last = self.blocks.pop()
        checkpoint = next(n for n in range(len(self), -1, -1) if self.blocks[n].operator)
        for place in range(checkpoint, len(self)):
            before, own = self.blocks[place : place + 2]
            self.blocks[place + 1] = extended(self.end.site(place), before, own.tensor)
        return last


def push_singlet(side: Side, strip: Strip) -> None:
    """Two more edges that fuse to nothing, which leaves every level in its sector."""
    graph, sizes, first = strip.model.graph, side.sizes, side.enlarged()
    signs, psi = reversal_signs(graph, strip.model.fusion), graph.perron()
    dimension = strip.model.edge_dimension
    side.push_whole()
    closing = {}
    for edge, rows in side.enlarged().places.items():
        if edge.target in sizes:
            closing[edge] = np.zeros((1, rows.stop - rows.start, sizes[edge.target]))
            weight = signs[edge.reversed()] * np.sqrt(
                psi[edge.source] / psi[edge.target] / dimension
            )
            closing[edge][0, first.places[edge.reversed()]] = weight * np.eye(sizes[edge.target])
    side.push(closing)

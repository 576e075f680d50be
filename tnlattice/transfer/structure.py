"""The static side of an operator: its model, size and boundaries, and the sectors they give."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

from tnlattice._errors import InputError, TooLargeError
from tnlattice.lattice.boundaries import AnyBoundary
from tnlattice.lattice.boundary_weights import check_row
from tnlattice.lattice.model import RSOS
from tnlattice.transfer.memory import LONGEST_ROW
from tnlattice.transfer.sectors import OpenSector, RingSector, Sector


@dataclass(frozen=True)
class Structure:
    """Everything about an operator but its angles. Equal structures share compiled programs."""

    model: RSOS
    size: int
    row: int
    method: str
    ends: tuple[AnyBoundary, AnyBoundary] | None  # without their ξ; None on a ring
    sublattice: str | None = None

    def resized(self, size: int) -> "Structure":
        return replace(self, size=size)

    @cached_property
    def sectors(self) -> dict[str, Sector]:
        """The blocks of the direct sum that hold at least one path, by name."""
        if self.size > LONGEST_ROW:
            raise TooLargeError(f"size {self.size} has over 10^300 states: choose a smaller one")
        common = self.model, self.size, self.row, self.method
        found: dict[str, Sector] = {}
        if self.ends is None:
            odd = self.model._diagram.odd_nodes()
            parts = {"all": odd | ~odd} if self.row % 2 else {"odd": odd, "even": ~odd}
            for name, heights in parts.items():
                if self.sublattice in (None, name):
                    found[name] = RingSector(*common, tuple(heights.tolist()))
        else:
            left_xis = len(self.ends[0]._xis(self.model))
            for (first, left), (second, right) in product(*map(self._named_summands, self.ends)):
                found[f"{first}|{second}"] = OpenSector(*common, left, right, left_xis)
        return {name: sector for name, sector in found.items() if sector.dim}

    def _named_summands(self, boundary: AnyBoundary) -> list[tuple[str, Any]]:
        summands = boundary._summands(self.model)
        check_row(summands, self.row)
        if len(summands) == 1:
            return [(str(boundary), summands[0])]
        return [(f"{boundary}[l={2 * n}]", summand) for n, summand in enumerate(summands)]

    def require_paths(self) -> None:
        # Past twice the number of heights, only the parity of the size decides.
        longest = 2 * self.model._diagram.nodes
        size = min(self.size, longest + self.size % 2)
        if self.resized(size).sectors:
            return
        others = [n for n in range(size + 1, longest + 3) if self.resized(n).sectors]
        remedy = (
            f"try size {others[0] + self.size - size}"
            if others
            else (
                "they lie on different sublattices, so change the parity of r + s + l on one side"
            )
        )
        ends = "closes the ring" if self.ends is None else "joins {} to {}".format(*self.ends)
        raise InputError(f"no path of size {self.size} {ends}: {remedy}")

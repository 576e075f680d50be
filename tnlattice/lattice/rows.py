"""A row of the lattice as end heights, columns and angles: all that a solver is told.

Nothing here grows with the size, so a row of 10^12 faces costs what one of ten does.
"""

from dataclasses import dataclass, replace
from decimal import Decimal
from enum import Enum
from functools import cached_property
from itertools import product
from typing import NamedTuple, cast

import numpy as np

from tnlattice._arrays import Angle, Array, is_traced, namespace
from tnlattice._errors import InputError, one_of, whole_number
from tnlattice.lattice.angles import CONFORMAL_WITHIN, NAMES, RING_NAMES, Angles, checked_angle
from tnlattice.lattice.blocks import Ring, Strip
from tnlattice.lattice.boundaries import AnyBoundary, with_xis, without_xis
from tnlattice.lattice.model import Model
from tnlattice.lattice.seams import (
    Seam,
    braid_level,
    defect_label,
    seam_columns,
    seams_that_close,
    without_braid,
    written,
)
from tnlattice.lattice.summands import (
    Summand,
    check_row,
    conformal_form,
    summands_of,
    xis_of,
)

# A ring has no left boundary. A braid puts this there, as complex angles mark complex weights.
BRAID_ANGLES = (1j,)
_LARGEST_SIZE = 10**300


def unit_of_rows(g: int, size: float, u: Array) -> Array:
    """`Row.gap_unit` for a transfer matrix."""
    xp = namespace(u)
    anisotropy = xp.sin(g * u)
    return 2 * np.pi / size * xp.where(abs(anisotropy) < 1e-12, np.nan, anisotropy)


class Charge(Enum):
    """Which member of the commuting family is meant."""

    TRANSFER = "the transfer matrix; its leading levels have the largest modulus"
    HAMILTONIAN = "its logarithmic derivative at u = 0; the leading levels are the lowest"


class Ends(NamedTuple):
    left: AnyBoundary
    right: AnyBoundary


def checked_size(size: int | float) -> int:
    """A float like 1e12 counts as the number that was written, which is not always its value."""
    if isinstance(size, float | np.floating) and size.is_integer():
        size = int(Decimal(str(size)))
    if isinstance(size, int) and size > _LARGEST_SIZE:
        raise InputError("the size is past the range of a float: no solver goes beyond 10^30")
    return whole_number("the size", cast(int, size), 1)


def _named_summands(model: Model, boundary: AnyBoundary, level: int) -> dict[str, Summand]:
    summands = summands_of(model, boundary)
    check_row(summands, level)
    if len(summands) == 1:
        return {str(boundary): summands[0]}
    return {f"{boundary}[l={2 * n}]": summand for n, summand in enumerate(summands)}


@dataclass(frozen=True)
class Layout:
    """Everything about a row but its angles. Equal layouts share compiled programs."""

    model: Model
    size: int
    level: int  # the fusion level up the side of a face
    charge: Charge
    ends: Ends | None  # without their ξ; None on a ring
    sublattice: str | None = None
    seam: Seam | None = None  # without its ξ

    def _strips(self, ends: Ends) -> dict[str, Strip | Ring]:
        left, right = (_named_summands(self.model, end, self.level) for end in ends)
        left_xis = len(xis_of(self.model, ends.left))
        return {
            f"{first}|{second}": Strip(self.model, self.size, left[first], right[second], left_xis)
            for first, second in product(left, right)
        }

    def _rings(self) -> dict[str, Strip | Ring]:
        odd = self.model.graph.odd_nodes()
        parts = {"all": odd | ~odd} if self.level % 2 else {"odd": odd, "even": ~odd}
        seam = seam_columns(self.model, self.seam), braid_level(self.seam)
        return {
            name: Ring(self.model, self.size, tuple(heights.tolist()), *seam)
            for name, heights in parts.items()
            if self.sublattice in (None, name)
        }

    @cached_property
    def blocks(self) -> dict[str, Strip | Ring]:
        """The blocks of the direct sum that hold at least one path, by name."""
        blocks = self._rings() if self.ends is None else self._strips(self.ends)
        return {name: block for name, block in blocks.items() if block.has_paths()}

    def require_paths(self) -> None:
        if self.blocks:
            return
        larger = range(self.size + 1, max(self.size, 2 * self.model.graph.nodes) + 3)
        others = [size for size in larger if replace(self, size=size).blocks]
        remedy = "they lie on different sublattices, so change the parity of r + s + l on one side"
        remedies = [f"try size {others[0]}"] if others else [remedy] * (self.seam is None)
        what = "closes the ring" if self.ends is None else "joins {} to {}".format(*self.ends)
        if self.seam is not None:
            what += f" with the {written(self.seam)}"
            remedies.append(seams_that_close(self.model, self.size * self.model.fusion))
        raise InputError(f"no path of size {self.size} {what}: {', or '.join(remedies)}")

    def __str__(self) -> str:
        ring = f"ring on the {self.sublattice} sublattice" if self.sublattice else "ring"
        ring += f" with the {written(self.seam)}" if self.seam else ""
        closure = " | ".join(map(str, self.ends)) if self.ends else ring
        return f"{self.model.graph}, fusion {self.model.fusion}, {closure}"


class GivenAngles(NamedTuple):
    """The angles as the user gave them. None stands for a default, and u's follows μ."""

    u: Angle | None = None
    mu: Angle | None = None
    left: tuple[Angle, ...] = ()
    right: tuple[Angle, ...] = ()  # or the seam's


@dataclass(frozen=True, eq=False)
class Row:
    layout: Layout
    given: GivenAngles

    @property
    def model(self) -> Model:
        return self.layout.model

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def is_chain(self) -> bool:
        return self.layout.charge is Charge.HAMILTONIAN

    @property
    def is_ring(self) -> bool:
        return self.layout.ends is None

    @property
    def ring(self) -> Ring:
        """The first block of a periodic row. The others differ in their heights alone."""
        ring = next(iter(self.layout.blocks.values()))
        assert isinstance(ring, Ring)
        return ring

    @property
    def has_seam(self) -> bool:
        return self.is_ring and any(self.ring.seam_levels)

    @property
    def is_uniform(self) -> bool:
        """A ring with no seam."""
        return self.is_ring and not self.has_seam

    @property
    def seam(self) -> Seam | None:
        """With its ξ."""
        if self.layout.seam is None:
            return None
        seam = with_xis(self.layout.seam, self.given.right)
        assert isinstance(seam, Seam)
        return seam

    @property
    def angles(self) -> Angles:
        """Traced ones are not kept, as they belong to the trace in which they were worked out."""
        u, mu, left, right = self.given
        return self._checked_angles() if is_traced(u, mu, *left, *right) else self._known_angles

    @cached_property
    def _known_angles(self) -> Angles:
        return self._checked_angles()

    def _checked_angles(self) -> Angles:
        given, model = self.given, self.model
        mu = checked_angle("mu", model.default_mu if given.mu is None else given.mu)
        isotropic = 0.0 if self.is_chain else (mu - (self.layout.level - 1) * model.lam) / 2
        left = BRAID_ANGLES if braid_level(self.layout.seam) else given.left
        return Angles(
            u=checked_angle("u", isotropic if given.u is None else given.u),
            mu=mu,
            left=tuple(checked_angle("xi", xi) for xi in left),
            right=tuple(checked_angle("xi", xi) for xi in given.right),
        )

    @property
    def parameters(self) -> dict[str, Array]:
        """The angles that have a name and an effect. A ring has only u and its seam's ξ."""
        named = self.angles.named()
        return {x: y for x, y in named.items() if (x in RING_NAMES if self.is_ring else x in NAMES)}

    @property
    def boundaries(self) -> tuple[AnyBoundary, ...]:
        """Both boundaries with their ξ; none on a ring."""
        if (ends := self.layout.ends) is None:
            return ()
        return with_xis(ends.left, self.given.left), with_xis(ends.right, self.given.right)

    def at(self, angles: Angles) -> "Row":
        return Row(self.layout, GivenAngles(*angles))

    def resized(self, size: int) -> "Row":
        return Row(replace(self.layout, size=checked_size(size)), self.given)

    def chain(self) -> "Row":
        """The Hamiltonian that commutes with this row."""
        layout = replace(self.layout, charge=Charge.HAMILTONIAN)
        return Row(layout, self.given._replace(u=None, mu=None))

    def gap_unit(self) -> Array:
        """The energy of one unit of conformal weight; NaN where the anisotropy makes it vanish."""
        g = self.model.coxeter
        if self.is_chain:
            return np.asarray(np.pi * g / self.size * (2 if self.is_ring else 1))
        return unit_of_rows(g, self.size, self.angles.u)

    def has_conformal_ends(self) -> bool:
        """Or, on a ring, whether the seam is a topological defect."""
        if self.is_ring:
            return defect_label(self.model, self.seam) is not None
        return all(conformal_form(self.model, end) for end in self.boundaries)

    def in_conformal_regime(self) -> bool:
        """Whether the bulk has the paper's crossing parameter and lies in the physical strip."""
        angles, model = self.angles, self.model
        if (
            self.layout.level != model.fusion
            or np.abs(angles.mu - model.default_mu) > CONFORMAL_WITHIN
        ):
            return False
        return self.is_chain or bool(angles.u.dtype.kind != "c" and 0 < angles.u < model.lam)


def ring_row(
    model: Model,
    size: int,
    level: int,
    charge: Charge,
    sublattice: str | None,
    seam: Seam | None,
    u: Angle | None = None,
) -> Row:
    """It checks the sublattice and the seam, and not that the ring closes."""
    if one_of("the sublattice", sublattice, (None, "odd", "even")) and model.fusion % 2 + level % 2:
        raise InputError("edges of odd level join the sublattices: leave the sublattice out")
    seam_columns(model, seam)
    xis = () if seam is None else xis_of(model, without_braid(seam))
    labels = None if seam is None else cast(Seam, without_xis(seam))
    return Row(
        Layout(model, size, level, charge, None, sublattice, labels), GivenAngles(u, right=xis)
    )

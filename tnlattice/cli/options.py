"""The options that commands share, and their conversion to library arguments."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Parameter

from tnlattice._errors import InputError
from tnlattice.lattice.boundaries import AnyBoundary, with_xi
from tnlattice.lattice.model import RSOS
from tnlattice.lattice.notation import parse_angle


def _angle_option(text: str) -> Parameter:
    return Parameter(help=text, allow_leading_hyphen=True, show_default=False)


Graph = Annotated[str, Parameter(help="The graph: A3, A4, …, D4, D5, …, E6, E7 or E8.")]
Fusion = Annotated[int, Parameter(help="The fusion level p.")]
Size = Annotated[int, Parameter(help="The number of bulk faces N.")]
Levels = Annotated[int, Parameter(help="How many levels, counting multiplicities.")]
U = Annotated[
    str | None,
    _angle_option("Spectral parameter, like 0.3, 0.4λ or pi/10. Default: the isotropic point."),
]
Mu = Annotated[str | None, _angle_option("Crossing parameter. Default: pλ.")]
Json = Annotated[
    bool, Parameter(help="Print one JSON object and nothing else.", show_default=False)
]
Device = Annotated[
    Literal["cpu", "gpu"] | None,
    Parameter(help="Default: the first device that JAX finds.", show_default=False),
]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Ends:
    left: Annotated[
        str | None,
        Parameter(
            help="Left boundary: 1,1,0, NS:1,1, NS~:1,1, R:2,1, f1 or f2. Default: the vacuum.",
            show_default=False,
        ),
    ] = None
    right: Annotated[
        str | None, Parameter(help="Right boundary, written the same way.", show_default=False)
    ] = None
    xi_left: Annotated[
        str | None,
        _angle_option("Left ξ, like 2.5λ, -0.5lam or 0.8i. Default: the conformal value."),
    ] = None
    xi_right: Annotated[str | None, _angle_option("Right ξ.")] = None

    def boundaries(self, model: RSOS) -> tuple[AnyBoundary, AnyBoundary]:
        left = with_xi(self.left, angle(model, self.xi_left))
        right = with_xi(self.right, angle(model, self.xi_right))
        for boundary in (left, right):
            boundary._summands(model)
        return left, right


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class Ring:
    periodic: Annotated[
        bool, Parameter(help="A single row on a ring, with no boundaries.", show_default=False)
    ] = False
    sublattice: Annotated[
        Literal["odd", "even"] | None,
        Parameter(help="Only these heights on the ring.", show_default=False),
    ] = None

    def boundaries(self, model: RSOS, ends: Ends, mu: str | None = None) -> tuple[AnyBoundary, ...]:
        if self.periodic and (ends != Ends() or mu is not None):
            raise InputError("--periodic has no boundaries, ξ or μ: leave them out")
        if self.sublattice and not self.periodic:
            raise InputError(
                "--sublattice needs --periodic: boundaries fix the sublattice themselves"
            )
        return () if self.periodic else ends.boundaries(model)


NO_ENDS, NO_RING = Ends(), Ring()


def angle(model: RSOS, text: str | None) -> float | complex | None:
    return None if text is None else parse_angle(text, model.lam)


def check_output(path: Path | None, suffixes: tuple[str, ...] = (".png", ".pdf", ".svg")) -> None:
    """Refuse a bad name now, and not after the work is done."""
    if path is not None and (
        path.suffix.lower() not in suffixes or not path.parent.is_dir() or path.is_dir()
    ):
        raise InputError(
            f"cannot write {path}: name a {' or '.join(suffixes)} file in a folder that exists"
        )

"""A problem: a geometry with its columns, and a driving term."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tnlattice.solvers.tba.problem.drives.lattice import Lattice
from tnlattice.solvers.tba.problem.drives.protocol import Drive
from tnlattice.solvers.tba.problem.geometry import Column, Geometry


class TSystem(NamedTuple):
    geometry: Geometry
    drive: Drive

    @property
    def g(self) -> int:
        return self.geometry.g

    @property
    def nodes(self) -> range:
        return range(1, self.g - 2)

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.geometry.columns

    @property
    def lattice(self) -> Lattice:
        """The drive of a problem that came from a row."""
        assert isinstance(self.drive, Lattice)
        return self.drive

    @property
    def parameters(self) -> np.ndarray:
        """The drive's, and then each column's θ."""
        return np.array([*self.drive.parameters, *(x.theta for x in self.columns)], complex)

    @property
    def real_axes(self) -> np.ndarray:
        """For each parameter, the direction in which it leaves the equations real, or 0."""
        own = [float(not x.imag) for x in self.drive.parameters]
        return np.array([*own, *(self.geometry.real_axis(x.theta) for x in self.columns)], complex)

    @property
    def is_real(self) -> bool:
        """Whether the equations keep their form under complex conjugation."""
        return bool(self.real_axes.all())

    def with_columns(self, columns: tuple[Column, ...]) -> "TSystem":
        return self._replace(geometry=replace(self.geometry, columns=columns))

    def with_thetas(self, thetas: list[complex]) -> "TSystem":
        pairs = zip(self.columns, thetas, strict=True)
        return self.with_columns(tuple(x._replace(theta=y) for x, y in pairs))

    def with_lattice(self, **fields: complex) -> "TSystem":
        return self._replace(drive=self.lattice._replace(**fields))  # type: ignore[arg-type]

    def moved(self, change: np.ndarray) -> "TSystem":
        thetas = (self.parameters + change)[len(self.drive.parameters) :].tolist()
        return self.with_thetas(thetas)._replace(drive=self.drive.moved(change))

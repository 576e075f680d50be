"""Results as xarray datasets that NetCDF can hold."""

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from tnlattice._arrays import Array
from tnlattice._version import __version__

if TYPE_CHECKING:
    import xarray as xr

Inputs = Mapping[str, object]


class Variable(NamedTuple):
    dims: str  # their names, with spaces between them
    values: object  # None leaves the variable out
    units: str | None = "1"  # None for text and flags


def label_variables(dims: str, spins: Array, charges: Array, momenta: Array) -> dict[str, Variable]:
    """Those of a ring's levels, under the names that scans have too."""
    return {
        "spins": Variable(dims, spins),
        "charges_s": Variable(dims, charges[..., 0]),
        "charges_s_bar": Variable(dims, charges[..., 1]),
        "momenta": Variable(dims, momenta, "radian"),
    }


def _parts(name: str, values: object) -> Iterator[tuple[str, np.ndarray]]:
    """NetCDF has no complex numbers."""
    if values is None:
        return
    if (array := np.array(values)).dtype.kind == "c":
        yield from ((f"{name}_real", array.real), (f"{name}_imag", array.imag))
    else:
        yield name, array


def _variables(given: Mapping[str, Variable]) -> dict[str, tuple]:
    return {
        part: (x.dims.split(), array, {"units": x.units} if x.units else {})
        for name, x in given.items()
        for part, array in _parts(name, x.values)
    }


def _attribute(value: object) -> object:
    """NetCDF has no flags, and no whole numbers beyond 64 bits."""
    if isinstance(value, Integral):
        return int(value) if abs(int(value)) < 2**63 else str(value)
    return value


def dataset(
    variables: Mapping[str, Variable], inputs: Inputs, coords: Mapping[str, Variable] | None = None
) -> "xr.Dataset":
    """A dimension with no coordinate counts from 0. The inputs become attributes, unless None."""
    import xarray as xr

    attributes = {
        part: array if array.ndim else array.item()
        for name, value in {**inputs, "tnlattice_version": __version__}.items()
        for part, array in _parts(name, _attribute(value))
    }
    made = xr.Dataset(_variables(variables), _variables(coords or {}), attributes)
    counted = {x: np.arange(n) for x, n in made.sizes.items() if x not in made.coords}
    return made.assign_coords(_variables({str(x): Variable(str(x), y) for x, y in counted.items()}))

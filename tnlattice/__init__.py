"""Spectra, boundary conformal field theory and sensitivities of fused RSOS transfer matrices."""

import os as _os
import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from tnlattice._errors import ConvergenceError, Error, InputError, TooLargeError
from tnlattice._version import __version__

if TYPE_CHECKING:
    from tnlattice import cft, checks
    from tnlattice.batch.running import run_scan
    from tnlattice.batch.storage import open_scan
    from tnlattice.lattice.boundaries import NS, Boundary, Coset, FixedPoint, NSTilde, Ramond
    from tnlattice.lattice.free_energy import bulk_free_energy
    from tnlattice.lattice.rsos import RSOS
    from tnlattice.scaling.boundary_entropy import GFactor, g_factor
    from tnlattice.scaling.extrapolation import extrapolate
    from tnlattice.scaling.flow_result import ContinuumFlow
    from tnlattice.scaling.flows import boundary_flow, defect_flow
    from tnlattice.scaling.identification import Identification, identify
    from tnlattice.scaling.prediction import Prediction, predict
    from tnlattice.scaling.result import Extrapolation
    from tnlattice.spectra.following import Flow, follow
    from tnlattice.spectra.spectrum import Spectrum, spectrum
    from tnlattice.transfer.operators import DoubleRow, Hamiltonian, Periodic

__all__ = [
    "NS",
    "RSOS",
    "Boundary",
    "ContinuumFlow",
    "ConvergenceError",
    "Coset",
    "DoubleRow",
    "Error",
    "Extrapolation",
    "FixedPoint",
    "Flow",
    "GFactor",
    "Hamiltonian",
    "Identification",
    "InputError",
    "NSTilde",
    "Periodic",
    "Prediction",
    "Ramond",
    "Spectrum",
    "TooLargeError",
    "__version__",
    "boundary_flow",
    "bulk_free_energy",
    "cft",
    "checks",
    "defect_flow",
    "extrapolate",
    "follow",
    "g_factor",
    "identify",
    "open_scan",
    "predict",
    "run_scan",
    "spectrum",
]

# Names load on first use, so that `tnlattice --help` and `tn.cft` never import JAX.
_HOMES = {
    "scaling.extrapolation": ("extrapolate",),
    "scaling.boundary_entropy": ("GFactor", "g_factor"),
    "scaling.flow_result": ("ContinuumFlow",),
    "scaling.flows": ("boundary_flow", "defect_flow"),
    "scaling.result": ("Extrapolation",),
    "spectra.following": ("Flow", "follow"),
    "lattice.free_energy": ("bulk_free_energy",),
    "scaling.identification": ("Identification", "identify"),
    "scaling.prediction": ("Prediction", "predict"),
    "spectra.spectrum": ("Spectrum", "spectrum"),
    "batch.running": ("run_scan",),
    "batch.storage": ("open_scan",),
    "lattice.boundaries": ("NS", "Boundary", "Coset", "FixedPoint", "NSTilde", "Ramond"),
    "lattice.rsos": ("RSOS",),
    "transfer.operators": ("DoubleRow", "Hamiltonian", "Periodic"),
}


def __getattr__(name: str) -> object:
    if name in ("cft", "checks"):
        return _import_module(f"tnlattice.{name}")
    for module, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(_import_module(f"tnlattice.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module 'tnlattice' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


# Double precision is on from here, whether JAX is loaded already or later, unless the user chose.
if "JAX_ENABLE_X64" not in _os.environ:
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        _os.environ["JAX_ENABLE_X64"] = "1"

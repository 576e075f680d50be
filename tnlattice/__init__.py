"""Spectra, boundary conformal field theory and sensitivities of fused RSOS transfer matrices."""

import os as _os
import sys as _sys

import lazy_loader as _lazy_loader

# Double precision is on from here, whether JAX is loaded already or later, unless the user chose.
if "JAX_ENABLE_X64" not in _os.environ:
    if "jax" in _sys.modules:
        _sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        _os.environ["JAX_ENABLE_X64"] = "1"

# Names load on first use, so that `tnlattice --help` and `tn.cft` never import JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)

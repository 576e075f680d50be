"""Exact data of the sl(2) coset and N = 1 superconformal theories. Needs no JAX."""

from tnlattice.cft._coset import CosetTheory
from tnlattice.cft._series import QSeries, TorusFunction
from tnlattice.cft._superconformal import SuperconformalTheory
from tnlattice.graphs import fused_adjacency

__all__ = ["CosetTheory", "QSeries", "SuperconformalTheory", "TorusFunction", "fused_adjacency"]

"""The equations: a geometry and a driving term, and how a row of the lattice gives them."""

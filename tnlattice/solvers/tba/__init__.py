"""Exact levels at any size, from the functional equations. docs/tba.md has the mathematics."""

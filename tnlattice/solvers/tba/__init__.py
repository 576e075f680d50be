"""Exact levels at any size from the T-system. docs/tba.md has the method."""

"""Graphs, face weights and boundaries. Imports no JAX, but takes traced arguments."""

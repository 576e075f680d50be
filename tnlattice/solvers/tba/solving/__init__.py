"""Gauss–Newton steps, continuation and implicit derivatives."""

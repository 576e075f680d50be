"""Spectra, predictions, extrapolation and plots."""

"""Predictions, extrapolation and identification: what spectra tend to as N grows."""

"""Spectra as users get them, and levels followed along a parameter."""

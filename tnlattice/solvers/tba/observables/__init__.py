"""Energies and momenta of solved states, with their errors."""

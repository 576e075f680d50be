"""Driving terms, one in each file."""

"""Formulae of the atmosphere and the instrument, on NumPy arrays."""

"""Deriving corrections from measurements, and applying them (docs/calibration.md)."""

"""Calibration, noise and the paper's bounds. No Spark."""

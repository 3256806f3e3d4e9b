"""Differentially private optimisation that never violates the true constraints."""

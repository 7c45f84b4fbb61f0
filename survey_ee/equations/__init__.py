"""Estimating equations and their solution, on arrays."""

"""Generalized estimating equations for panels."""

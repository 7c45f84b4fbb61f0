"""Subsets, weighting and single imputation. Each step can be redone in replicates, and linearized.

The letters in the formulas are those under Weighting steps and Imputation, in docs/methods.md.
"""

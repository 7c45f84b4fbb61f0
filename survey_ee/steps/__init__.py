"""Subsets, weighting and single imputation. The formulas' letters are those of docs/methods.md."""

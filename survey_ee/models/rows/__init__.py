"""From a model's arguments and a design to the rows that the model analyses.

``model_frame`` lines the caller's data up with the design. ``reader`` evaluates the formula on them, and asks
a function such as those of ``response`` for its left side. ``subjects`` groups the rows of a panel, and
``thin_cells`` looks for coefficients that rest on one PSU.
"""

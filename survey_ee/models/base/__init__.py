"""What all models share.

The package works with a `spec` and its `fit`, and users see them through `model` and `results`. `regression`
is the spec of a model with terms. `multiple_model` and `pooled` serve multiply imputed designs. Most other
modules are functions of a fit that need new rows or a refit.
"""

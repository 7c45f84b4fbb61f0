"""Multiple imputation by chained equations, on arrays.

`sampler` runs the equations that `chained` describes. It draws each variable from a `numeric` or `logistic`
model, whose parameters come from `posterior`. `routing` follows skipped questions.
"""

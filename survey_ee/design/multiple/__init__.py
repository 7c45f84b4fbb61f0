"""Multiply imputed designs, which have several completed files.

`files` holds them. They are made by `declaring`, or by `imputing`, which reads an `imputation_model` and runs
its `tasks`.
"""

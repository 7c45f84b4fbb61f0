"""Multiply imputed designs' completed `files`, which come from `imputing` or from `declaring`."""

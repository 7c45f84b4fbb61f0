"""Strata, PSUs, the variance operator, replicate schemes and the chain of steps."""

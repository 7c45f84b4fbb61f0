"""Proportional hazards models, survival curves and competing risks."""

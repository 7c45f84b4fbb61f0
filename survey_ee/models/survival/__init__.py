"""Proportional hazards models and survival curves."""

__all__: list[str] = []

"""Simulations run on demand, each by one command: ``python -m tests.simulations.<name>``."""

"""Tests, margins, pooling and plots."""

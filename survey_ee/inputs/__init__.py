"""The edge where users' frames and formulas become checked arrays."""

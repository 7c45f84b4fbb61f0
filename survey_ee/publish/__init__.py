"""Results as the tables of a paper."""

__all__: list[str] = []

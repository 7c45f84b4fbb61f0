"""Models of a response with several levels."""

"""The covariance types, the second variance component and the decomposition."""

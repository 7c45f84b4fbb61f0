"""Margins, dose-response curves and measures of fit, as functions of a solved fit. Start at `interface`."""

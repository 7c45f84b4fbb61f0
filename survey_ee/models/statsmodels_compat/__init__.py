"""All that exists only because the GLM and GEE subclass statsmodels' classes."""

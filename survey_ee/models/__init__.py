"""What users call: the statsmodels subclasses, their results, and the descriptive estimators."""

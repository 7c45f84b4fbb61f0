"""The reading of Stata, SPSS and SAS files. `reader` has the public call, and uses the other modules."""

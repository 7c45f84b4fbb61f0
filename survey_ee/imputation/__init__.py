"""Multiple imputation by chained equations, on arrays. Start reading at `chained`."""

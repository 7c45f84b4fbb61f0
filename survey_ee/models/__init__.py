"""One folder for each family of models, above what they share."""

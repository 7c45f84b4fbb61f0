"""The paths by which saved files name the functions that open them. Nothing else belongs here."""

"""Config → list of runs → executor → journal. Importing the package loads nothing, so reports stay light."""

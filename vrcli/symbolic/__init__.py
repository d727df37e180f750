"""Expression text → SymPy, and the algebra done on it."""

"""These methods rest on the gradient of the value in the state (Milstein and Tretyakov, 2009)."""

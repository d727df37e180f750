"""In optimal stopping, a fitted exercise policy gives a lower bound, and duality gives an upper one."""

"""Control variates fitted by regression on the martingale representation of the value."""

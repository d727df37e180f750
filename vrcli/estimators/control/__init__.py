"""These methods fit a control variate by regression on the martingale representation of the value."""

"""These methods are for values that a handful of paths carry."""

"""Array helpers, shared types, optional imports and SciPy's private names."""

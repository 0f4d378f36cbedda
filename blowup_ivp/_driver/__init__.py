"""Which runs to make: SciPy's own steps with their monitor, refinement and the error estimate."""

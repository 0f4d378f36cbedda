"""Which runs to make: SciPy's own steps, their check, refinement and the error estimate."""

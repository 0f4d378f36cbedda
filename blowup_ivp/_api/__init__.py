"""The public functions: their signatures and documentation, and the checks of their arguments."""

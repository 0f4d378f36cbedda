"""The value of a parameter at which the fate of a solution changes."""

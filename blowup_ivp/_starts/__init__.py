"""Starts at a point where the equation has no finite slope, or the state is infinite."""

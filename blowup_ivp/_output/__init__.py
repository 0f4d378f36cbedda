"""Events, dense output, the result and its messages."""

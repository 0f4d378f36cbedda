"""The user's functions, the span and the validated options."""

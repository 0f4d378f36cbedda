"""The gradient of x* by the initial state and the parameters."""

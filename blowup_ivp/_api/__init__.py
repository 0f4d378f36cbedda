"""The public functions, their validation and the plot."""

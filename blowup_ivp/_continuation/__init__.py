"""Going on past x*: through poles, and after a reset."""

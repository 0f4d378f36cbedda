"""Pure mathematics: the change of variable, the fit, the criteria and the law."""

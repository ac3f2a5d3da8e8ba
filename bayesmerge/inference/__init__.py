"""Classical estimates, NUTS and the checks of a fit, for any game."""

"""The checks of a finished fit."""

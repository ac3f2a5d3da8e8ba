"""The study file, and its resolution against a game and its data."""

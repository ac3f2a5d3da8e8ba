"""Posterior draws, and whether they mixed."""

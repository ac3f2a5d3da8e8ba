"""Posterior draws carried through policies to welfare intervals and decisions."""

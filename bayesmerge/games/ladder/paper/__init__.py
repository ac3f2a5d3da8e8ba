"""Hollenbeck's tables, sweeps and own algorithm."""

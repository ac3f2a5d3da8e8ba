"""Bayesian estimation of dynamic oligopoly games."""

__version__ = "0.1.0"

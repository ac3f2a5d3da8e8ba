"""Roots and fixed points with verified implicit derivatives, grids and Markov chains."""

import warnings

import jax

from bayesmerge.numerics.runtime import configure_xla

with warnings.catch_warnings():
    # NumPyro's own progress bar, which we do not use, asks every notebook user to install ipywidgets.
    warnings.filterwarnings("ignore", "IProgress not found")
    import numpyro  # noqa: F401

# Every solver imports this package, so double precision holds even if JAX was in use before.
jax.config.update("jax_enable_x64", True)
configure_xla()

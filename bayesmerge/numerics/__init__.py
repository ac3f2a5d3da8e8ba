"""Roots and fixed points with verified implicit derivatives, grids and Markov chains."""

import jax

# Every solver imports this package, so double precision holds even if JAX was in use before.
jax.config.update("jax_enable_x64", True)

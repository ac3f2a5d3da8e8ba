"""Roots and fixed points with verified implicit derivatives, grids and Markov chains."""

import os
import warnings

import jax

with warnings.catch_warnings():
    # NumPyro's own progress bar, which we do not use, asks every notebook user to install ipywidgets.
    warnings.filterwarnings("ignore", "IProgress not found")
    import numpyro  # noqa: F401

# Every solver imports this package, so double precision holds even if JAX was in use before.
jax.config.update("jax_enable_x64", True)

# A large batched factorisation blocks one thread of XLA's pool while it waits for others. With the default of a thread
# a core, and a task on every core, none is left and the process hangs. JAX reads this when it first computes.
os.environ.setdefault("PJRT_NPROC", str(2 * (os.cpu_count() or 1) + 2))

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

# JAX reads both of these when it first computes.
# A large batched factorisation blocks one thread of XLA's pool while it waits for others. With the default of a thread
# a core, and a task on every core, none is left and the process hangs. More than one to spare slows every solve.
os.environ.setdefault("PJRT_NPROC", str((os.cpu_count() or 1) + 1))
# Solvers run thousands of short loops. Handing parts of each to other threads costs more than the loop itself.
if "xla_disable_hlo_passes" not in (_flags := os.environ.get("XLA_FLAGS", "")):
    os.environ["XLA_FLAGS"] = f"{_flags} --xla_disable_hlo_passes=cpu-parallel-task-assigner".strip()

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
# JAX hands the name of each calling file to C++, which fails on the escapes that stand for accents in an ASCII locale.
if not jax.config.values["jax_hlo_source_file_canonicalization_regex"]:
    jax.config.update("jax_hlo_source_file_canonicalization_regex", r"[\ud800-\udfff]")
configure_xla()

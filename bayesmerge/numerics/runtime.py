"""JAX settings that make fits fast, applied when a study is first used and never over the user's own."""

import os
from functools import cache

import jax
from platformdirs import user_cache_path


def configure() -> None:
    """Switch on double precision (again, if something turned it off) and, once, the settings for speed."""
    jax.config.update("jax_enable_x64", True)
    _configure_speed()


@cache
def _configure_speed() -> None:
    if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
        # Each chain then computes on its own thread. This has no effect, and does no harm, once JAX has started.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    if jax.config.values["jax_compilation_cache_dir"] is None:
        folder = user_cache_path("bayesmerge") / "compiled"
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            return  # A read-only home only costs the compile time.
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)

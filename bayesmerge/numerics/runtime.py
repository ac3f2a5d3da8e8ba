"""JAX settings that make fits fast, applied when a study is first used and never over the user's own."""

import os
from contextlib import suppress
from functools import cache
from pathlib import Path

import jax
import jaxlib
from platformdirs import user_cache_path

from bayesmerge.tables.paths import readable

# Both flags take free text. An XLA that no longer knows a pass, or an option that starts with xla_, passes over it,
# whereas a flag of its own that it did not know would end the process.
_XLA_FLAGS = {
    # Solvers run thousands of short loops. Handing parts of each to other threads costs more than the loop itself.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    # A loop over no more bytes than this becomes one function, in place of a call for each operation in each pass.
    "xla_backend_extra_options": "xla_cpu_small_while_loop_byte_threshold=65536",
}
if jaxlib.__version__.startswith("0.10."):  # A flag of its own, so only where it is known to exist.
    # The older code generator compiles the games in two thirds of the time, and its code runs as fast.
    _XLA_FLAGS["xla_cpu_use_fusion_emitters"] = "false"


def configure_xla() -> None:
    """Set what XLA reads from the environment when JAX first computes."""
    # A large batched factorisation blocks one thread of XLA's pool while it waits for others. With a thread a core,
    # and a task on every core, none is left and the process hangs. More than one to spare slows every solve.
    os.environ.setdefault("PJRT_NPROC", str((os.cpu_count() or 1) + 1))
    own = os.environ.get("XLA_FLAGS", "")
    added = [f"--{name}={value}" for name, value in _XLA_FLAGS.items() if name not in own]
    os.environ["XLA_FLAGS"] = " ".join([own, *added]).strip()


def configure() -> None:
    """Switch on double precision (again, if something turned it off) and, once, the settings for speed."""
    jax.config.update("jax_enable_x64", True)
    _configure_speed()


def _cache_folder() -> Path | None:
    """None if there is no home to write in, which only costs the compile time."""
    with suppress(OSError, RuntimeError):
        folder = user_cache_path("bayesmerge") / "compiled"
        if folder.is_absolute() and readable(str(folder)) == str(folder):
            folder.mkdir(parents=True, exist_ok=True)
            return folder if os.access(folder, os.W_OK) else None
    return None


@cache
def _configure_speed() -> None:
    if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
        # Each chain then computes on its own thread. This has no effect, and does no harm, once JAX has started.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := _cache_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)

"""A CPU timer that waits for JAX."""

import time

import jax


def timed(function, *arguments, **options):
    """The result, and the CPU seconds that it took."""
    start = time.process_time()
    result = jax.block_until_ready(function(*arguments, **options))
    return result, time.process_time() - start

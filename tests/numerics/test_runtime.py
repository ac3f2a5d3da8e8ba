"""XLA's undocumented settings still do what we set them for, and do no harm where they are unknown."""

import json
import os
import subprocess
import sys

import jax

from bayesmerge.numerics.runtime import _XLA_FLAGS

PROBE = """
import json, os
import bayesmerge.numerics
import jax, numpy as np
def text(function, size):
    return jax.jit(function).lower(np.ones(size, "float32")).compile().as_text()
loop = text(lambda x: jax.lax.while_loop(lambda x: x[0] < 9, lambda x: jax.numpy.exp(x / 9) + x[::-1], x), 500)
wide = text(lambda x: jax.numpy.sin(x) ** 3, 2**21)
threads = len(os.listdir("/proc/self/task")) if os.path.isdir("/proc/self/task") else None
split = 'outer_dimension_partitions":["' in wide
print(json.dumps({"one_call": "small_call" in loop, "split": split, "threads": threads}))
"""


def probe(**variables):
    clean = {name: value for name, value in os.environ.items() if name not in ("XLA_FLAGS", "PJRT_NPROC")}
    return json.loads(subprocess.check_output([sys.executable, "-c", PROBE], env=clean | variables))


def test_the_older_code_generator_is_chosen_wherever_xla_has_it():
    lowered = jax.jit(jax.numpy.sin).lower(1.0)
    try:
        lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        known = False
    else:
        known = True
    assert ("xla_cpu_use_fusion_emitters" in _XLA_FLAGS) == known


def test_each_setting_has_its_effect_and_an_unknown_name_is_harmless():
    unknown = "--xla_disable_hlo_passes=no-such-pass --xla_backend_extra_options=xla_cpu_no_such_option=1"
    unknown += ",xla_cpu_small_while_loop_byte_threshold=1"  # The default differs between versions.
    ours, without = probe(PJRT_NPROC="4"), probe(XLA_FLAGS=unknown, PJRT_NPROC="16")
    # Where the process may use only one core, whether XLA would split a loop depends on its version.
    several_cores = (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()) > 1
    assert (ours["one_call"], ours["split"]) == (True, False)
    assert not without["one_call"]
    assert without["split"] or not several_cores
    assert ours["threads"] is None or without["threads"] >= ours["threads"] + 12

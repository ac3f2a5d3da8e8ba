import os
import subprocess
import sys

PATHS = """
import numpy as np
from bayesmerge.numerics.homotopy import Players, StageGames, paths_from, trace

rng, actions = np.random.default_rng(0), 11
players = Players(np.zeros(3, int), rng.normal(size=(1, actions)), rng.lognormal(size=(1, actions, 128)), 0.5)
slots, level = np.arange(3)[None], np.tile(np.arange(actions), (1, 3, 1))
games = StageGames(slots, slots, level, rng.normal(size=[actions] * 3), np.zeros((1, 3, actions, 3)), np.zeros(3))
paths = paths_from(rng.normal(size=(3, actions)), 1)
trace(players, games, paths, 50)
assert np.isfinite(paths.point).all()
print(paths.point.tobytes().hex())
"""


def test_a_kernel_gives_the_same_bits_when_first_compiled_and_from_the_cache(tmp_path):
    """The ladder's rough likelihood turns a difference in the last bit into other draws from the same seed."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, later = (subprocess.check_output([sys.executable, "-c", PATHS], env=environment) for _ in range(2))
    assert list(tmp_path.rglob("*.nbc"))
    assert first == later

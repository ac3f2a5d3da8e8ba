"""It runs where nothing but the results can be written, and where the locale cannot spell the folder."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bayesmerge as bm

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="these machines are set up as Linux knows them")

KERNEL = """
from bayesmerge.numerics.kernels import cached_njit

@cached_njit(nogil=True)
def double(x):
    return 2 * x
"""
SCRIPT = """
import bayesmerge as bm
from kernel import double

assert double(2) == 4
study = bm.load("../\\xe9tude ici", data="donn\\xe9es.csv", set={"sampler.mode_starts": 0})
fit = study.fit(quick=True, draws=20, welfare_draws=4, out="r\\xe9sultats", progress=False)
fit.export("r\\xe9sultats/\\xe9.xlsx")
assert bm.open_fit("r\\xe9sultats", study).draws.equals(fit.draws)
"""


def test_a_run_needs_no_home_no_cache_and_no_utf8(toy_path, tmp_path):
    folder = shutil.copytree(toy_path, tmp_path / "étude ici", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(folder / "readings_simulated.csv", folder / "données.csv")
    (folder / "kernel.py").write_text(KERNEL)
    (folder / "script.py").write_text(SCRIPT)
    # Permissions do not stop the superuser, but nobody can make a folder where a file is.
    (folder / "__pycache__").touch()
    (tmp_path / "file").touch()
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "NUMBA_", "MPL", "JAX_"))}
    machine = {"HOME": str(tmp_path / "file" / "home"), "LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    machine["PYTHONPATH"] = str(Path(bm.__file__).parents[1])
    done = subprocess.run([sys.executable, folder / "script.py"], cwd=folder, env=kept | machine, capture_output=True)
    assert done.returncode == 0, done.stderr.decode(errors="replace")
    assert {"report.html", "é.xlsx"} <= {path.name for path in (folder / "résultats").iterdir()}
    assert "'étude ici'" in repr(bm.open_fit(folder / "résultats"))


def test_no_kernel_insists_on_a_cache():
    sources = [path for path in Path(bm.__file__).parent.rglob("*.py") if path.name != "kernels.py"]
    assert [path.name for path in sources if "cache=True" in path.read_text("utf-8")] == []

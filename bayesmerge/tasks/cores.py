"""How many cores this process may use. A container or a batch system often allows fewer than the machine has."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from numbers import Integral
from pathlib import Path
from typing import Any

from bayesmerge.errors import InputError

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def local_cores() -> int:
    """The least of what the affinity mask, the container's CPU quota and SLURM allow."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1, *_quotas()]
    allotted = os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE", "")
    return max(min([*limits, int(allotted)] if allotted.isdecimal() else limits), 1)


def chosen_cores(cores: Any) -> int:
    """A user's `cores`, or the default for None. More threads than the machine has cores would only wait."""
    if cores is None:
        return local_cores()
    if isinstance(cores, bool) or not isinstance(cores, Integral) or int(cores) < 1:
        raise InputError(f"cores is {cores!r}. Give a whole number from 1, or leave it out to use all that are free.")
    return min(int(cores), os.cpu_count() or 1)


def _quotas() -> Iterator[int]:
    """The quota, in cores, of this process's control group and of each above it, in either version of the format."""
    groups = [Path()]
    with suppress(OSError, UnicodeError):
        groups += [Path(line.rpartition(":")[2].lstrip("/")) for line in _OWN_CGROUPS.read_text("utf-8").splitlines()]
    for group in {above for own in groups for above in (own, *own.parents)}:
        older = [_CGROUPS / "cpu" / group / f"cpu.cfs_{name}_us" for name in ("quota", "period")]
        for files in ([_CGROUPS / group / "cpu.max"], older):
            with suppress(OSError, ValueError):  # No such file, or "max".
                quota, period = map(int, " ".join(file.read_text("ascii") for file in files).split())
                if quota > 0:
                    yield math.ceil(quota / period)

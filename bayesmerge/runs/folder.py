"""The folder that a run writes to, and the rules that keep earlier results safe."""

import hashlib
import json
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from bayesmerge.errors import InputError
from bayesmerge.runs.checkpoints import Checkpoints
from bayesmerge.tables.writing import write_text

POSTERIOR = "posterior.nc"
COMPARISON = "specifications.csv"
SPECIFICATIONS = "specifications"
RESULTS = (POSTERIOR, "parameters.csv", "welfare.csv", "run.json", "report.html", "diagnostics.json")
_UNFINISHED = ".unfinished"


def require_no_result(folder: Path, files: Sequence[str] = RESULTS) -> None:
    """Refuse a folder that holds a file which saving would replace."""
    present = [name for name in files if (folder / name).exists()]
    if present:
        raise InputError(
            f"{folder}: already holds {present[0]} from another run. Choose a new folder, or ask to overwrite it."
        )


def default_folder(name: str) -> Path:
    """`runs/NAME`, or the first numbered sibling that is unused or was left before its report was written."""
    candidates = (Path("runs", name if number == 1 else f"{name}-{number}") for number in count(1))

    def usable(folder: Path) -> bool:
        interrupted = (folder / _UNFINISHED).exists() and not (folder / "report.html").exists()
        return interrupted or not any((folder / result).exists() for result in RESULTS)

    return next(filter(usable, candidates))


@contextmanager
def unfinished_run(folder: Path, inputs: Any) -> Iterator[tuple[Checkpoints, str]]:
    """Hold a folder for one run. Yields its checkpoints, which go once the run succeeds, and a note on resuming."""
    root = folder / _UNFINISHED
    own = root / hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:24]
    earlier = [path.parent for path in root.glob("*/*.npz")]
    note = ""
    if earlier:
        note = f"Resuming the unfinished run in {folder}."
        if own not in earlier:
            note = f"The unfinished run in {folder} had other inputs, so this one starts afresh."
    write_text(own / "README.txt", "Checkpoints of an unfinished run. Repeat its command to resume.\n")
    lock = FileLock(root / "lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{folder}: another run is writing here. Wait for it, or choose another folder.") from None
    except (NotImplementedError, OSError):
        pass  # Some cluster file systems have no locks.
    try:
        yield Checkpoints(own), note
        shutil.rmtree(own, ignore_errors=True)
    finally:
        lock.release()
    if not any(root.glob("*/*.npz")):
        shutil.rmtree(root, ignore_errors=True)

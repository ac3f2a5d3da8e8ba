"""Finished tasks of an unfinished run, kept as plain arrays."""

import hashlib
import zipfile
from pathlib import Path

import numpy as np

from bayesmerge.tables.writing import atomic
from bayesmerge.tasks.runner import Arrays


class Checkpoints:
    """A file for each task, in a folder named after the run's inputs, so changed inputs find nothing to resume."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, key: str) -> Arrays | None:
        try:
            with np.load(self._path(key), allow_pickle=False) as saved:
                return {str(name): saved[f"arr_{index}"] for index, name in enumerate(saved["names"])}
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None  # Absent or damaged: the task is simply run again.

    def put(self, key: str, arrays: Arrays) -> None:
        with atomic(self._path(key)) as temporary, temporary.open("wb") as file:
            np.savez(file, *arrays.values(), names=np.array(list(arrays)))

    def _path(self, key: str) -> Path:
        return self.folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.npz"

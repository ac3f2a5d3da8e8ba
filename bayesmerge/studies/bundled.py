"""The studies that ship with the package. Nothing here imports JAX, so listing them is instant."""

import re
import shutil
import tomllib
from pathlib import Path
from typing import Any

from bayesmerge.errors import InputError, unknown
from bayesmerge.tables.paths import user_path

_PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the studies inside the package; a checkout keeps them beside it.
_FOLDER = _PACKAGE / "_models" if (_PACKAGE / "_models").is_dir() else _PACKAGE.parent / "models"
STUDY_FILE = "model.toml"


def bundled_studies() -> dict[str, dict[str, Any]]:
    """The content of each bundled study file, by name."""
    return {name: tomllib.loads(path.read_text(encoding="utf-8")) for name, path in bundled_files().items()}


def bundled_files() -> dict[str, Path]:
    """Each study file by name. A variant in a study's subfolder is named like `steel/moments`."""
    return dict(sorted((p.parent.relative_to(_FOLDER).as_posix(), p) for p in _FOLDER.rglob(STUDY_FILE)))


def locate(study: str | Path) -> Path:
    """The study file of a bundled name, a folder or a file. A bare bundled name is never a local folder."""
    names = list(bundled_files())
    path = user_path(study)
    if isinstance(study, str) and study in names:
        if (path / STUDY_FILE).is_file() and path.resolve() != _FOLDER / study:
            raise InputError(
                f"{study!r} is both a bundled study and a folder here. Write ./{study} for the folder, or run from "
                "another folder for the bundled study."
            )
        return _FOLDER / study / STUDY_FILE
    if path.is_file():
        return path
    if (path / STUDY_FILE).is_file():
        return path / STUDY_FILE
    if path.is_dir():
        raise InputError(f"{path}: has no {STUDY_FILE}. Start a study with `bayesmerge init STUDY DIR`.")
    raise InputError(f"{unknown('study', str(study), names)} Or give the path of a folder with a {STUDY_FILE}.")


def copy_study(study: str | Path, target: Path) -> Path:
    """Copy a study's folder for editing. What it says about its own data is not carried over to the user's."""
    source, target = locate(study), user_path(target)
    if target.exists() and (not target.is_dir() or any(target.iterdir())):
        raise InputError(f"{target}: already exists and is not empty. Choose a new folder.")
    if source.parent.resolve() in target.resolve().parents:
        raise InputError(f"{target}: is inside the study that it would copy. Choose a folder outside it.")
    try:
        ignored = shutil.ignore_patterns("__pycache__", "runs")
        shutil.copytree(source.parent, target, ignore=ignored, copy_function=shutil.copyfile, dirs_exist_ok=True)
        for folder in (target, *filter(Path.is_dir, target.rglob("*"))):
            folder.chmod(folder.stat().st_mode | 0o700)  # An installed package may be read-only.
        for file in {target / source.name, *target.rglob(STUDY_FILE)}:
            text = file.read_text(encoding="utf-8")
            text = re.sub(r"(?m)^data_kind *=.*$", 'data_kind = "user"  # or "real", or "simulated"', text, count=1)
            note = r'(?ms)^note *= *(""".*?"""|"[^\n]*")[^\n]*$'
            file.write_text(re.sub(note, 'note = ""  # shown with every result', text, count=1), encoding="utf-8")
    except (OSError, UnicodeError) as error:
        raise InputError(f"{target}: cannot be written ({error}). Choose another folder.") from None
    return target / source.name

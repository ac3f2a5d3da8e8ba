import shutil
import sys
from pathlib import Path

import pytest

import bayesmerge as bm
from bayesmerge.cli import main

TOY = Path(__file__).parent / "toy"


@pytest.fixture(scope="session")
def toy_path():
    return TOY


@pytest.fixture(scope="session")
def toy():
    return bm.load(TOY)


@pytest.fixture(scope="session")
def toy_fit(toy):
    """Shared by many tests, so none may add policies to it."""
    fit = toy.fit(progress=False)
    fit.welfare(progress=False)
    return fit


@pytest.fixture
def edited_toy(tmp_path):
    """A copy of the toy study with texts replaced in its study file."""

    def edit(*replacements):
        folder = shutil.copytree(TOY, tmp_path / "study", dirs_exist_ok=True)
        text = (folder / "model.toml").read_text(encoding="utf-8")
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (folder / "model.toml").write_text(text, encoding="utf-8")
        return folder

    return edit


@pytest.fixture
def command(capsys, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder. Returns the exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["bayesmerge", *map(str, arguments)])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code, *capsys.readouterr()

    return run

"""Finds the game that a study names: a folder of this package, or a class in the user's own file."""

import hashlib
import importlib
import pkgutil
import sys
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import ModuleType

from bayesmerge.errors import InputError, unknown
from bayesmerge.games.protocol import Game

_SOURCES: dict[str, Callable[[], ModuleType]] = {}
_RUNNING = threading.RLock()


def is_user_game(name: str) -> bool:
    """Whether loading the game would run the user's code."""
    return ":" in name


def find_game(name: str, folder: Path, place: str) -> type[Game]:
    """The class of a bundled game such as `entry`, or of `my_file:MyGame`."""
    if is_user_game(name):
        file, _, class_name = name.rpartition(":")
        path = folder / f"{file.removesuffix('.py')}.py"
        games = _games(_run_file(path, place))
        if class_name not in games:
            raise unknown("Game subclass", class_name, games, str(path))
        return games[class_name]
    bundled = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)]) if module.ispkg]
    if name not in bundled:
        raise InputError(f'{unknown("game", name, bundled, place)} Or name your own as "my_file:MyGame".')
    (game,) = _games(importlib.import_module(f"{__package__}.{name}")).values()
    return game


def _games(module: ModuleType) -> dict[str, type[Game]]:
    return {
        name: value
        for name, value in vars(module).items()
        if isinstance(value, type) and issubclass(value, Game) and value is not Game
    }


def portable_source(game: Game) -> Callable[[], ModuleType] | None:
    """For a game from the user's own file, a call that defines it again in another process."""
    return _SOURCES.get(type(game).__module__)


def _run_file(path: Path, place: str) -> ModuleType:
    if not path.is_file():
        raise InputError(f"{place}: the game's file {path} does not exist. Put it beside the study file.")
    return _run_source(path.read_bytes(), str(path))


def _run_source(source: bytes, path: str) -> ModuleType:
    """Run once for each content, so that an unchanged game keeps its compiled code and an edit takes effect."""
    name = f"bayesmerge_user_game_{hashlib.sha256(source).hexdigest()[:16]}"
    with _RUNNING:
        if name not in _SOURCES:
            module = sys.modules[name] = ModuleType(name)
            module.__file__ = path
            try:
                exec(compile(source, path, "exec"), vars(module))
            except Exception as error:
                raise InputError(f"{path}: failed with {error!r}. Run it with Python to see where.") from error
            _SOURCES[name] = partial(_run_source, source, path)
    return sys.modules[name]

"""Finds the game that a study names: a folder of this package, or a class in the user's own file."""

import hashlib
import importlib
import pkgutil
import sys
from pathlib import Path
from types import ModuleType

from bayesmerge.errors import InputError, unknown
from bayesmerge.games.protocol import Game

USER_MODULE_PREFIX = "bayesmerge_user_game_"


def is_user_game(name: str) -> bool:
    """Whether loading the game would run the user's code."""
    return ":" in name


def game_source(name: str, folder: Path) -> Path:
    """The file that `my_file:MyGame` names, relative to the study's folder."""
    return folder / (name.rpartition(":")[0].removesuffix(".py") + ".py")


def find_game(name: str, folder: Path, place: str) -> type[Game]:
    """The class of a bundled game such as `entry`, or of `my_file:MyGame`."""
    if is_user_game(name):
        path, class_name = game_source(name, folder), name.rpartition(":")[2]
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


def _run_file(path: Path, place: str) -> ModuleType:
    """Run a file once for each content, so that an unchanged game keeps its compiled code and an edit takes effect."""
    if not path.is_file():
        raise InputError(f"{place}: the game's file {path} does not exist. Put it beside the study file.")
    source = path.read_bytes()
    name = f"{USER_MODULE_PREFIX}{hashlib.sha256(source).hexdigest()[:16]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, str(path), "exec"), vars(module))
        except Exception as error:
            del sys.modules[name]
            raise InputError(f"{path}: failed with {error!r}. Run it with Python to see where.") from error
    return sys.modules[name]

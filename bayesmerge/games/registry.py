"""Finds the game that a study names: a folder of this package, or a class in the user's own file."""

import dataclasses
import hashlib
import importlib
import inspect
import sys
import threading
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from types import ModuleType

import jax

from bayesmerge.errors import InputError, unknown
from bayesmerge.games.protocol import Game
from bayesmerge.tables.spec import TableSpec

_SOURCES: dict[str, Callable[[], ModuleType]] = {}
_RUNNING = threading.RLock()
_ATTRIBUTES = ("policy_type", "tables", "measures")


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
        _require_complete(games[class_name], f"{path}: the game {class_name}")
        return games[class_name]
    here = Path(__file__).parent  # A variant in a game's subfolder is named like `investment/case`.
    bundled = sorted(path.parent.relative_to(here).as_posix() for path in here.glob("*/**/game.py"))
    if name not in bundled:
        raise InputError(f'{unknown("game", name, bundled, place)} Or name your own as "my_file:MyGame".')
    (game,) = _games(importlib.import_module(f"{__package__}.{name.replace('/', '.')}")).values()
    return game


def _require_complete(game: type[Game], place: str) -> None:
    """Refuse a user's game that would otherwise fail later, far from the cause."""
    methods = [name for name in vars(Game) if name in Game.__abstractmethods__]
    missing = [name for name in _ATTRIBUTES if not hasattr(game, name)]
    missing += [_call(name) for name in methods if name in game.__abstractmethods__]
    if missing:
        raise InputError(
            f"{place} lacks {'; '.join(missing)}. Every game has the attributes {', '.join(_ATTRIBUTES)} and the "
            f"methods {', '.join(methods)}. docs/new-game.md describes each."
        )
    for name in methods:
        if inspect.isfunction(method := inspect.getattr_static(game, name)):
            try:
                inspect.signature(method).bind("self", *_arguments(name))
            except TypeError:
                raise InputError(f"{place} gives {name} the wrong arguments. Write def {_call(name)}.") from None
    if not (isinstance(game.tables, Mapping) and isinstance(game.tables.get("main"), TableSpec)):
        raise InputError(f'{place} has no main table. Write tables = {{"main": TableSpec((Column(...), ...))}}.')
    if not (dataclasses.is_dataclass(game.policy_type) and jax.tree_util.is_tree_node(game.policy_type)):
        raise InputError(
            f"{place} has a policy_type that is not a dataclass known to JAX. Put "
            "@jax.tree_util.register_dataclass and then @dataclass(frozen=True) above that class."
        )


def _arguments(method: str) -> list[str]:
    return list(inspect.signature(getattr(Game, method)).parameters)[1:]


def _call(method: str) -> str:
    return f"{method}(self, {', '.join(_arguments(method))})".replace("anchor", "anchor=None")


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
                # JAX records each frame's file name, and cannot take one that the locale failed to decode.
                exec(compile(source, path.encode(errors="replace").decode(), "exec"), vars(module))
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            except Exception as error:
                raise InputError(f"{path}: failed with {error!r}. Run it with Python to see where.") from error
            _SOURCES[name] = partial(_run_source, source, path)
    return sys.modules[name]

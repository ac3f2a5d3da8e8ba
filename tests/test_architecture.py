"""Imports run one way, and only `games/` knows which games there are."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import bayesmerge

ROOT = Path(bayesmerge.__file__).parent
LAYERS = [
    "errors", "formatting", "tables", "numerics", "tasks", "markets", "games", "inference", "welfare", "studies",
    "runs", "report", "fit", "specifications", "study", "testing", "cli", "__main__",
]  # fmt: skip
GAMES = {path.parent.name for path in ROOT.glob("games/*/__init__.py")}
MODULES = [path for path in sorted(ROOT.rglob("*.py")) if path != ROOT / "__init__.py"]


def imported_at_run_time(node):
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "use absolute imports"
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from imported_at_run_time(child)


def violations(parts, source):
    for name in imported_at_run_time(ast.parse(source)):
        package, layer, member, *_ = [*name.split("."), "", ""]
        if package == "pickle":
            yield name
        if package == "bayesmerge" and layer != "__version__":
            foreign_game = layer == "games" and member in GAMES and parts[:2] != ("games", member)
            if foreign_game or LAYERS.index(layer) > LAYERS.index(parts[0]):
                yield name


def test_imports_run_one_way():
    found = {
        path: list(violations(path.relative_to(ROOT).with_suffix("").parts, path.read_text("utf-8")))
        for path in MODULES
    }
    assert {path: names for path, names in found.items() if names} == {}


@pytest.mark.parametrize("source", ["from bayesmerge.study import load", "import bayesmerge.games.entry.data"])
def test_the_rule_catches_an_import_from_above_or_from_another_game(source):
    assert list(violations(("games", "scale", "model"), source))


@pytest.mark.parametrize("game", sorted(GAMES))
def test_the_games_have_the_same_files(game):
    common = {"game", "settings", "data", "equilibrium", "model", "policies", "welfare", "simulate", "deviation"}
    assert common <= {path.stem for path in (ROOT / "games" / game).glob("*.py")}


def test_no_two_modules_import_each_other_even_through_others():
    names = {".".join(("bayesmerge", *path.relative_to(ROOT).with_suffix("").parts)): path for path in MODULES}
    graph = {
        name: {
            module
            for imported in imported_at_run_time(ast.parse(path.read_text("utf-8")))
            for module in (imported, imported.rpartition(".")[0])
            if module in names
        }
        for name, path in names.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(names)


def test_a_fit_knows_nothing_of_the_study_class():
    assert "bayesmerge.study " not in (ROOT / "fit.py").read_text("utf-8")

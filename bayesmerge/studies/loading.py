"""From a study's folder and the user's changes to a resolved study."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from bayesmerge.errors import InputError, unknown
from bayesmerge.games.protocol import Game
from bayesmerge.games.registry import find_game
from bayesmerge.studies.borrowed import borrowed_tables
from bayesmerge.studies.resolved import ResolvedStudy, resolve
from bayesmerge.studies.study_file import ParameterEntry, StudyFile, parse_study, read_study_file
from bayesmerge.tables.options import TableFile, note
from bayesmerge.tables.paths import user_path
from bayesmerge.tables.reading import read_table
from bayesmerge.tables.sources import TableSource
from bayesmerge.tables.spec import Table

_TOP_LEVEL = ("baseline", "observed_policy", "classical", "likelihood", "title", "question", "highlight")


def load_study(path: Path, data: TableSource | None, *changes: Mapping[str, Any]) -> ResolvedStudy:
    """Read the study file at `path` and its tables. `data` replaces the main table; `changes` apply in turn."""
    spec = read_study_file(path)
    game_type = find_game(spec.game, path.parent, str(path))
    written, spec = spec.parameters, with_changes(spec, game_type, changes, str(path))
    if data is not None:
        spec = spec.model_copy(update={"data_kind": "user", "note": ""})  # The note is about the study's own data.
    tables = _read_tables(spec, game_type, path, data)
    for name, owner in borrowed_tables(spec.game, game_type, tables).items():
        caution = f"The table {name!r} is that of the bundled study {owner}, and describes its industry, not these data"
        note(
            f"{tables[name].source}: {caution}. In a copy of the study (bayesmerge init), replace that file with your "
            "own, or remove it from [tables]"
        )
        spec = spec.model_copy(update={"note": f"{spec.note} {caution}.".strip()})
    study = resolve(spec, game_type, tables, str(path))
    for name in spec.parameters:
        if name not in written and name not in study.spec.parameters and not name[-1:].isdigit():
            raise unknown("parameter", name, study.spec.parameters)
    return study


def with_changes(spec: StudyFile, game_type: type[Game], layers: Sequence[Mapping[str, Any]], place: str) -> StudyFile:
    """Apply `name = value` pairs: a point value, a setting, or a dotted path such as `sampler.draws`."""
    content = spec.model_dump()
    settings = list(game_type.settings_type.model_fields)
    changes = [change for layer in layers for change in _dotted(layer, settings).items()]
    for name, value in changes:
        path = name.split(".")
        family = next((key for key in content["parameters"] if fnmatchcase(path[0], key)), None)
        if family and path[0] not in content["parameters"] and path[0] not in settings:
            content["parameters"][path[0]] = dict(content["parameters"][family])
        if path[0] in content["parameters"]:
            path = ["parameters", *path] + ["value"] * (len(path) == 1)
        elif path[0] in settings:
            path = ["settings", *path]
        elif name not in _TOP_LEVEL and (len(path) == 1 or not isinstance(content.get(path[0]), dict)):
            sampler = [f"sampler.{option}" for option in content["sampler"]]
            raise unknown("parameter or setting", name, [*content["parameters"], *settings, *sampler, *_TOP_LEVEL])
        section = content
        for key in path[:-1]:
            section = section.setdefault(key, {})
            if not isinstance(section, dict):
                raise InputError(f"cannot set {name}: {key} is a single value. Set it without a further name.")
        unset = path[0] == "parameters" and path[-1] in ParameterEntry.model_fields and value in ("", "none")
        section[path[-1]] = None if unset else value
    return parse_study(content, f"{place} with {', '.join(dict(changes))} set") if changes else spec


def _dotted(changes: Mapping[str, Any], settings: list[str]) -> dict[str, Any]:
    """TOML reads an unquoted `cost.prior = ...` as a table inside a table. A setting's own table stays whole."""
    flat: dict[str, Any] = {}
    for name, value in changes.items():
        if isinstance(value, Mapping) and "." not in name and name not in settings:
            for key, inner in value.items():
                deeper = isinstance(inner, Mapping) and name != "settings"
                flat |= (
                    {f"{name}.{key}.{k}": v for k, v in inner.items()} if deeper and inner else {f"{name}.{key}": inner}
                )
        else:
            flat[name] = value
    return flat


def _read_tables(spec: StudyFile, game_type: type[Game], path: Path, data: TableSource | None) -> dict[str, Table]:
    for name in spec.tables:
        if name not in game_type.tables:
            raise unknown("table", name, game_type.tables, f"{path}, [tables]")
    tables = {}
    for name, wanted in game_type.tables.items():
        options = spec.tables.get(name, TableFile())
        if name == "main" and data is not None:
            tables[name] = replace(read_table(data, wanted, options), supplied=True)
        elif options.file:
            tables[name] = read_table(path.parent / user_path(options.file), wanted, options)
        elif wanted.required:
            raise InputError(f'{path}, [tables]: the table {name!r} is missing. Add {name} = "your_file.csv".')
    return tables

"""The format of `model.toml`, and errors that point into it."""

import re
import tomllib
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, TypeAdapter, ValidationError, field_validator

from bayesmerge.errors import InputError, InputWarning, unknown
from bayesmerge.inference.sampling.options import SamplerOptions
from bayesmerge.studies.plain import plain
from bayesmerge.tables.options import TableFile
from bayesmerge.tables.text import decode, read_bytes

STUDY_FORMAT = 1
MAIN = "main"
"""The name of the study itself among its specifications."""
Checked = TypeVar("Checked")


class ParameterEntry(BaseModel):
    """A `[parameters.NAME]` section. Without a prior the parameter is fixed at `value`."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    value: float
    prior: str | None = None
    update: bool = True
    published: float | None = None
    published_lower: float | None = None
    published_upper: float | None = None


class PolicyEntry(BaseModel):
    """A `[policies.NAME]` section. Its other keys are the game's policy options."""

    model_config = ConfigDict(frozen=True, extra="allow", allow_inf_nan=False)

    description: str = ""
    against: str | None = None
    candidate: bool = True
    set: dict[str, float] = {}


class SpecificationEntry(BaseModel):
    """A `[specifications.NAME]` section: another version of the study. `set` takes what `--set` takes."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    description: str = ""
    set: dict[str, Any]


class StudyFile(BaseModel):
    """The whole of `model.toml`."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    format: int = STUDY_FORMAT
    game: str
    title: str = ""
    question: str = ""
    source: str = ""
    note: str = ""
    data_kind: Literal["real", "simulated", "user"] = "user"
    baseline: str
    observed_policy: str | None = None
    highlight: tuple[str, ...] = ()
    classical: Literal["mle", "gmm"] = "mle"
    likelihood: Literal["full", "moments"] = "full"
    tables: dict[str, TableFile]
    settings: dict[str, Any] = {}
    sampler: SamplerOptions = Field(default_factory=lambda: SamplerOptions.model_validate({}))
    parameters: dict[str, ParameterEntry]
    policies: dict[str, PolicyEntry]
    specifications: dict[str, SpecificationEntry] = {}
    labels: dict[str, str] = {}

    @field_validator("specifications")
    @classmethod
    def _name_folders(cls, entries: dict[str, SpecificationEntry]) -> dict[str, SpecificationEntry]:
        taken = {MAIN}
        for name in entries:
            if not re.fullmatch(r"\w([\w. -]{0,78}\w)?", name) or name.casefold() in taken:
                raise ValueError(
                    f"{name!r} cannot name a specification, which gets a folder of that name. Use letters, digits and "
                    f"underscores, and not {MAIN!r} or another's name in other capitals."
                )
            taken.add(name.casefold())
        return entries

    @field_validator("tables", "parameters", mode="before")
    @classmethod
    def _expand_shorthand(cls, entries: Any, info: Any) -> Any:
        """`main = "panel.csv"` and `discount = 0.9` stand for sections with that one key."""
        key = "file" if info.field_name == "tables" else "value"
        if not isinstance(entries, dict):
            return entries
        return {name: entry if isinstance(entry, dict) else {key: entry} for name, entry in entries.items()}


def read_study_file(path: Path) -> StudyFile:
    """Parse and check a study file. Nothing in it is executed."""
    text = decode(read_bytes(path), path)
    if text.guessed:
        warnings.warn(f"{path}: was read as {text.guessed}. Save it as UTF-8 to be sure.", InputWarning, stacklevel=2)
    try:
        content = tomllib.loads(text.content.replace("\N{NO-BREAK SPACE}", " "))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(
            f"{path}: is not valid TOML: {error}. Text needs straight quotes, numbers a decimal point, and paths "
            "forward slashes; each name may appear once."
        ) from None
    return parse_study(content, str(path))


def parse_study(content: Mapping[str, Any], place: str) -> StudyFile:
    """Check the content of a study file."""
    version = content.get("format", STUDY_FORMAT)
    if isinstance(version, int) and version > STUDY_FORMAT:
        raise InputError(f"{place}: has format {version}, from a later release. Upgrade bayesmerge to read it.")
    return validate(StudyFile, content, place)


def validate(kind: type[Checked], content: Any, place: str, known: Iterable[str] = ()) -> Checked:
    """Build a pydantic model or a dataclass, turning the first complaint into an error that names its place."""
    try:
        return TypeAdapter(kind).validate_python(plain(content, place))
    except ValidationError as failure:
        # A misspelt key also leaves a required one missing; the misspelling is the cause.
        error = min(failure.errors(), key=lambda error: error["type"] != "extra_forbidden")
    path = [str(part) for part in error["loc"]]
    if error["type"] == "extra_forbidden":
        sections: dict[str, type[BaseModel]] = {
            "tables": TableFile,
            "sampler": SamplerOptions,
            "parameters": ParameterEntry,
            "specifications": SpecificationEntry,
        }
        section = sections.get(path[0], kind) if len(path) > 1 else kind
        where = f"{place}, [{'.'.join(path[:-1])}]" if len(path) > 1 else place
        raise unknown("key", path[-1], getattr(section, "model_fields", known), where)
    where = f"{place}, {'.'.join(path)}" if path else place
    if error["type"] == "missing":
        raise InputError(f"{where}: is missing. Add it.")
    if error["type"] == "value_error":
        raise InputError(f"{where}: {error['msg'].removeprefix('Value error, ')}")
    raise InputError(f"{where}: {error['msg']}, but it is {error['input']!r}. Correct the value.")

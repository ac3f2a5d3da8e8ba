"""Plain words for what a study file names in code."""

from collections.abc import Mapping
from typing import NamedTuple

from bayesmerge.studies.study_file import StudyFile

_LONGEST_DESCRIPTION = 80


class Name(NamedTuple):
    """What a reader sees, and the name that files and commands use, if that is another."""

    label: str
    code: str = ""


def policy_names(spec: StudyFile) -> dict[str, Name]:
    return _names({code: entry.description for code, entry in spec.policies.items()}, spec.labels)


def parameter_names(spec: StudyFile, descriptions: Mapping[str, str]) -> dict[str, Name]:
    return _names({code: capitalised(descriptions.get(code, "")) for code in spec.parameters}, spec.labels)


def specification_name(spec: StudyFile, code: str) -> Name:
    return _names({code: entry.description for code, entry in spec.specifications.items()}, {}).get(code, Name(code))


def without_unit(label: str) -> str:
    """A measure's label up to its bracket."""
    return label.partition(" (")[0]


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _names(descriptions: Mapping[str, str], labels: Mapping[str, str]) -> dict[str, Name]:
    """The study's label; else a description that is short and is no other's; else the code name."""
    texts, names = list(descriptions.values()), {}
    for code, text in descriptions.items():
        usable = len(text) <= _LONGEST_DESCRIPTION and texts.count(text) == 1
        label = " ".join(labels.get(code, text.removesuffix(".") if usable else "").split()) or code
        names[code] = Name(label, code if label != code else "")
    return names

"""Plain words for what a study file names in code."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from bayesmerge.studies.study_file import StudyFile

_LONGEST_DESCRIPTION = 80
# Where the checks' sentences put a name: in a list, after a weight, or as the policy or parameter that they speak of.
_BEFORE_A_NAME = re.compile(r"(?:[,;:]|[+-]\d\.\d|matter for|sure of|under|standard|learning) $")
_AFTER_A_NAME = re.compile(r"[,;:.]| (?:[+(-]?\d|and \d|is best|would help)")


class Name(NamedTuple):
    """What a reader sees, and the name that files and commands use, if that is another."""

    label: str
    code: str = ""


Words = list[str | Name]
"""Running text, whose names each medium marks in its own way."""


def policy_names(spec: StudyFile) -> dict[str, Name]:
    return _names({code: entry.description for code, entry in spec.policies.items()}, spec.labels)


def parameter_names(spec: StudyFile, descriptions: Mapping[str, str]) -> dict[str, Name]:
    return _names({code: capitalised(descriptions.get(code, "")) for code in spec.parameters}, spec.labels)


def specification_name(spec: StudyFile, code: str) -> Name:
    return _names({code: entry.description for code, entry in spec.specifications.items()}, {}).get(code, Name(code))


def with_labels(text: str, names: Mapping[str, Name], check: bool = False) -> Words:
    """A sentence with labels for its code names, but for those in an instruction such as `set name = 1`.

    A name such as `merger` is an ordinary word too, so it is replaced only in a `check`, whose wording is known.
    """
    codes = sorted((code for code, name in names.items() if name.code), key=len, reverse=True)
    pattern = rf"(?<![\w.-])(?:{'|'.join(map(re.escape, codes))})(?![.-]?\w| ?=)"
    words, done = Words(), 0
    for match in re.finditer(pattern, text) if codes else ():
        in_place = check and _BEFORE_A_NAME.search(text[: match.start()]) and _AFTER_A_NAME.match(text, match.end())
        if "_" in match[0] or in_place:
            words += [text[done : match.start()], names[match[0]]]
            done = match.end()
    return [*words, text[done:]]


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

"""What a study is and what its data are, as every output repeats it."""

from collections.abc import Mapping
from typing import NamedTuple

from bayesmerge.studies.study_file import StudyFile
from bayesmerge.tables.spec import Table


class Heading(NamedTuple):
    """A study's title, what its data are in a few words, and the same in full."""

    title: str
    question: str
    data_label: str
    data_statement: str


def heading(name: str, spec: StudyFile, tables: Mapping[str, Table]) -> Heading:
    """Simulated data say so, also when they come back as a user's own file."""
    simulated = spec.data_kind == "simulated" or tables["main"].simulated
    label = "your own data" if spec.data_kind == "user" else f"{spec.data_kind} data"
    if simulated and spec.data_kind != "simulated":
        label += ", marked as simulated"
    unsaid = simulated and "shows recovery" not in spec.note
    caveat = " Agreement with the values that generated them shows recovery, not replication." if unsaid else ""
    return Heading(spec.title or name, spec.question, label, f"Fitted to {label}.{caveat} {spec.note}".strip())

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
    source: str  # What the main table's column of that name says, if it says one thing.


def heading(name: str, spec: StudyFile, tables: Mapping[str, Table]) -> Heading:
    """Simulated data say so, also when they come back as a user's own file."""
    simulated = spec.data_kind == "simulated" or tables["main"].simulated
    label = "your own data" if spec.data_kind == "user" else f"{spec.data_kind} data"
    if simulated and spec.data_kind != "simulated":
        label += ", marked as simulated"
    unsaid = simulated and "shows recovery" not in spec.note
    caveat = " Agreement with the values that generated them shows recovery, not replication." if unsaid else ""
    statement = f"Fitted to {label}.{caveat} {spec.note}".strip()
    sources = {entry for entry in tables["main"].frame.get("source", ()) if isinstance(entry, str) and entry}
    source = sources.pop() if len(sources) == 1 else ""
    return Heading(spec.title or name, spec.question, label, statement, source)

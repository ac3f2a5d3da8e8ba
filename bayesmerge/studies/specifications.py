"""The versions of a study: itself, and each of its `[specifications.NAME]`."""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from bayesmerge.errors import InputError, InputWarning, unknown
from bayesmerge.studies.loading import TableSource, load_study
from bayesmerge.studies.resolved import ResolvedStudy
from bayesmerge.studies.study_file import MAIN, read_study_file


class Source(NamedTuple):
    """A study file, and what the user put in its place: the main table, changes, and the name of a specification."""

    path: Path
    data: TableSource | None
    changes: Mapping[str, Any]
    specification: str | None

    def load(self) -> ResolvedStudy:
        """The version that was asked for. The user's changes come last, so they hold."""
        if self.specification in (None, MAIN):
            return load_study(self.path, self.data, self.changes)
        entries = read_study_file(self.path).specifications
        if self.specification not in entries:
            raise unknown("specification", str(self.specification), [MAIN, *entries], str(self.path))
        with naming(self.specification):
            study = load_study(self.path, self.data, entries[self.specification].set, self.changes)
        return _described(study, self.specification)

    def every_specification(self, main: ResolvedStudy) -> dict[str, ResolvedStudy]:
        """The study as it was loaded, and each specification of that, whose own changes now come last."""
        if self.specification not in (None, MAIN):
            raise InputError(f"the specification {self.specification!r} was chosen alone. Ask for one or for all.")
        if not main.spec.specifications:
            raise InputError(f"{self.path}: has no specifications. Add a section such as [specifications.NAME].")
        found = {MAIN: main}
        for name, entry in main.spec.specifications.items():
            with naming(name), warnings.catch_warnings():
                warnings.simplefilter("ignore", InputWarning)  # The study itself has given them.
                found[name] = _described(load_study(self.path, self.data, self.changes, entry.set), name)
        return found


@contextmanager
def naming(specification: str) -> Iterator[None]:
    """Say in which specification a mistake lies."""
    try:
        yield
    except InputError as error:
        raise error if specification == MAIN else InputError(f"specification {specification!r}: {error}") from None


def _described(study: ResolvedStudy, name: str) -> ResolvedStudy:
    """Every output of a specification says which one it is."""
    spec = study.spec
    note = f"Specification {name}: {spec.specifications[name].description}".rstrip(": .")
    return replace(study, spec=spec.model_copy(update={"note": f"{note}. {spec.note}".strip(), "specifications": {}}))

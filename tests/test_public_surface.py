"""A program written against a release keeps working: its names, arguments, flags and import paths are all here."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent


def breaks(released, today):
    for name, before in released.items():
        if name not in today:
            yield f"{name} is gone"
            continue
        (old, old_order, old_needs), (new, new_order, new_needs) = (
            (
                {a for a, _, _ in each},
                [a for a, positional, _ in each if positional],
                {a for a, _, needed in each if needed},
            )
            for each in (before, today[name])
        )
        if before and not (old <= new and new_order[: len(old_order)] == old_order and new_needs <= old_needs):
            yield f"{name} took {before}, and takes {today[name]}"


@pytest.mark.parametrize("release", ["ef6fea6", "0.2.0"])
def test_nothing_of_a_release_is_gone_or_moved(release):
    released = json.loads((HERE / "fixtures" / f"surface_{release}.json").read_text("utf-8"))
    assert list(breaks(released, runpy.run_path(str(HERE / "public_surface.py"))["surface"]())) == []


@pytest.mark.parametrize(
    "today",
    [
        {},
        {"f": [["a", True, True]]},
        {"f": [["b", True, False], ["a", True, True]]},
        {"f": [["a", True, True], ["b", True, True]]},
    ],
)
def test_a_lost_name_or_a_lost_moved_or_newly_required_argument_is_a_break(today):
    assert list(breaks({"f": [["a", True, True], ["b", True, False]]}, today))

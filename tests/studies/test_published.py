"""Honest counts of what reproduces, on files small enough to count on paper."""

import json

import pandas as pd
import pytest

from bayesmerge.errors import InputError
from bayesmerge.report.console import replication_text
from bayesmerge.studies.bundled import bundled_studies, locate
from bayesmerge.studies.published import compare_with_published, read_published

HEADER = "table,cell,published,decimals,error,role,same_as,effect,against,note"
COLUMNS = ["table", "cell", "published", "computed", "tolerance", "status", "gap", "note"]


@pytest.fixture
def compare(tmp_path):
    """Takes pairs of a row of the file and its computed value, or None."""

    def run(*rows, header=HEADER):
        commas = header.count(",")
        lines = [line + "," * (commas - line.count(",")) for line, _ in rows]
        (tmp_path / "published.csv").write_text("\n".join([header, *lines]), encoding="utf-8")
        computed = {tuple(line.split(",")[:2]): value for line, value in rows if value is not None}
        return compare_with_published(read_published(tmp_path), computed)

    return run


def test_a_tolerance_is_half_a_printed_digit_and_two_of_the_papers_errors(compare):
    table = compare(
        ("1,edge,2.1,2", 2.105),
        ("1,beyond,2.1,2", 2.106),
        ("1,noisy,2.1,1,0.1", 2.34),
        ("1,large,1.901e9,-6", 1.9014e9),
    )
    assert table["tolerance"].tolist() == pytest.approx([0.005, 0.005, 0.25, 5e5])
    assert table["status"].tolist() == ["reproduces", "differs", "reproduces", "reproduces"]


def test_only_true_tests_count_and_each_once(compare):
    table = compare(
        ("1,a,10,0", 10.2),
        ("2,a,10,0,,,1 | a", 10.2),
        ("1,a,10,0", 10.2),
        ("1,near,10,0", 10.9),
        ("1,far,10,0", 11.1),
        ("1,failed,10,0", None),
        ("1,fitted,10,0,,calibration", 10),
        ("1,static,10,0,,input", 15),
        ("1,typo,100,0,,misprint", 10),
    )
    assert table["status"].tolist() == [
        "reproduces", "repeat", "repeat", "differs", "differs", "not computed", "calibrated", "from inputs", "misprint",
    ]  # fmt: skip
    tally = table.attrs["tally"]
    assert tally["tests"] == {"cells": 4, "within_tolerance": 1, "close": 2, "not_computed": 1}
    assert (tally["calibrated"]["within_tolerance"], tally["from_inputs"]["within_tolerance"]) == (1, 0)
    assert (tally["repeats"], tally["misprints"], tally["effects"]["cells"]) == (2, 1, 0)


def test_a_policy_effect_can_have_the_wrong_sign_though_its_level_is_close(compare):
    table = compare(
        ("1,base,100,0,,calibration", 104),
        ("1,reversed,103,0,,,,,base", 103),
        ("2,shifted,110,0,,,,,1 | base", 114.9),
        ("1,too_small_to_sign,101,0,,,,,base", 90),
        ("1,ratio,1.009,3,,,,ratio", 0.999),
        ("1,change,-5.0,1,,,,change", -1),
        ("1,holds,1,0,,,,claim", 1),
        ("1,fails,1,0,,,,claim", 0),
        ("1,unsolved,3,0,,,,change", None),
        ("1,fitted,3,0,,calibration,,change", 3),
        ("2,holds,1,0,,,1 | holds,claim", 1),
    )
    tally = table.attrs["tally"]
    assert tally["effects"] == {
        "cells": 8, "within_tolerance": 2, "close": 2, "not_computed": 1, "signed": 7, "right_sign": 3,
    }  # fmt: skip
    assert [cell for _, cell in tally["wrong_signs"]] == ["reversed", "ratio", "fails"]
    text = replication_text("A study", table.assign(data_kind="real"))
    assert text.count("wrong sign") == 3
    assert "True tests: 2 of 8 reproduce." in text
    assert "3 of 7 have it" in text


def test_an_effect_against_a_cell_that_was_not_computed_is_a_miss(compare):
    effects = compare(("1,base,1,0", None), ("1,policy,5,0,,,,,base", 5)).attrs["tally"]["effects"]
    assert (effects["signed"], effects["right_sign"], effects["not_computed"]) == (1, 0, 1)


def test_a_file_with_its_own_tolerances_keeps_them_and_is_said_to(compare):
    rows = ("1,a,10,2,test,", 11.5), ("1,b,10,1,,why", 11.5), ("1,c,10,1,calibration,", 10)
    table = compare(*rows, header="table,cell,published,tolerance,role,note")
    assert table.columns.tolist() == COLUMNS
    assert table["status"].tolist() == ["reproduces", "differs", "calibrated"]
    text = replication_text("A study", table.assign(data_kind="real"))
    assert "1, b: why" in text
    assert "tolerance of 3 of the cells itself" in text
    assert "printed digit" not in text


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (["1,a,1"], "row 2.*decimals"),
        (["1,a,1,0,,,b"], "row 2.*'b' is no other cell"),
        (["1,a,1,0,,,,,a"], "'a' is no other cell"),
        (["1,a,1,0,,,b", "1,b,1,0,,,a"], "itself a repeat"),
        (["1,a,1,0,,misprint", "1,b,1,0,,,a"], "row 3.*is a misprint"),
        (["1,a,1,0", "1,b,1,0,,,,change,a"], "already an effect"),
        (["1,a,0,0,,,,claim"], "published as 1"),
    ],
)
def test_a_file_that_would_miscount_is_refused(compare, rows, message):
    with pytest.raises(InputError, match=message):
        compare(*((row, 1) for row in rows))


def test_the_command_prints_the_counts_and_json_keeps_its_shape(command, edited_toy):
    folder = edited_toy()
    (folder / "published.csv").write_text("table,cell,published,decimals\n1,output,6,0\n", encoding="utf-8")
    assert "True tests: 0 of 1 reproduce." in command("replicate", folder)[1]
    (record,) = json.loads(command("replicate", folder, "--json")[1])
    assert list(record) == [*COLUMNS, "data_kind"]


@pytest.mark.parametrize(
    "name", [name for name in bundled_studies() if locate(name).with_name("published.csv").exists()]
)
def test_the_bundled_studies_set_every_tolerance_by_the_rule(name):
    cells = read_published(locate(name).parent)
    assert cells["by_rule"].all()
    printed = [round(figure, int(places)) for figure, places in zip(cells["published"], cells["decimals"], strict=True)]
    pd.testing.assert_series_equal(pd.Series(printed, name="published"), cells["published"])

"""Tables that could be read wrongly without a word. Each gives the clean result, or a message with the cause."""

import io
import shutil

import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge import InputError, InputWarning
from bayesmerge.studies.bundled import copy_study
from bayesmerge.tables.options import TableFile
from bayesmerge.tables.reading import read_table
from bayesmerge.tables.spec import Column, TableSpec

pytestmark = pytest.mark.filterwarnings("error::bayesmerge.InputWarning")

PANEL = TableSpec(
    (
        Column("year", "year", "the year"),
        Column("firm", "text", "the firm"),
        Column("buyer", "text", "who buys it", required=False, blank=True),
        Column("price", "number", "the price", required=False, blank=True),
    ),
    key=("year", "firm"),
)


def firms(names, years=None, **options):
    table = {"year": years or range(1982, 1982 + len(names)), "firm": names}
    return read_table(table, PANEL, TableFile(**options)).frame["firm"].tolist()


@pytest.mark.parametrize(
    ("usual", "other"),
    [
        ("Beta", "beta"),
        ("Nippon Steel", "NipponSteel"),
        ("Nippon Steel", "nippon_steel"),
        ("Sam's Club", "Sam\u2019s club"),
        ("Acme, Inc.", "Acme Inc"),
        ("Müller", "Muller"),
        ("NEC", "\uff2e\uff25\uff23"),
        ("Firm 1", "firm-1"),
        ("01001", "1001"),
    ],
)
def test_a_name_spelt_in_two_ways_is_one_name_with_a_warning(usual, other):
    with pytest.warns(InputWarning) as caught:
        assert firms([other, usual, usual]) == [usual] * 3
    assert f"row 1, column 'firm': {other!r} was read as {usual!r}" in str(caught[0].message)
    assert firms([other, usual], exact_names=True) == [other, usual]


@pytest.mark.parametrize("names", [["1-11", "11-1"], ["1 11", "11 1"], ["A+", "A-"], ["1.5", "15"], ["ハス", "バス"]])
def test_names_that_only_look_alike_stay_apart(names):
    assert firms(names) == names


def test_two_spellings_in_one_period_are_two_firms_only_if_that_is_the_rule():
    with pytest.warns(InputWarning, match="'a' and 'A' have rows side by side"):
        assert firms(["A", "a"] * 2, [1982, 1982, 1983, 1983]) == ["A", "a"] * 2
    with pytest.raises(InputError, match="row 3, column 'firm': 'beta' and 'Beta' look like one name"):
        firms(["Beta", "Beta", "beta"], [1982, 1983, 1983])


def test_a_reference_to_a_firm_takes_the_spelling_of_the_firm():
    with pytest.warns(InputWarning, match="column 'buyer': 'ALPHA' was read as 'Alpha'"):
        table = read_table({"year": 1982, "firm": ["Alpha", "Beta"], "buyer": [None, "ALPHA"]}, PANEL)
    assert table.frame["buyer"].tolist() == ["", "Alpha"]


@pytest.mark.parametrize(("name", "doubt"), [("Total", "a total"), ("NA", "a missing value")])
def test_a_total_or_a_gap_is_not_a_firm_in_silence(name, doubt):
    with pytest.warns(InputWarning, match=f"row 2, column 'firm': '{name}' was read as a name. If it is {doubt}"):
        firms(["A", name])


def test_an_identifier_that_a_spreadsheet_rounded_is_refused():
    with pytest.raises(InputError, match="spreadsheet has rounded"):
        firms(["1.23457E+11"])


def test_an_optional_column_is_not_dropped_for_a_slip():
    table = {"year": [1982], "firm": ["A"], "Prices": [1]}
    with pytest.warns(InputWarning, match="'Prices' is not read as the column 'price'"):
        read_table(table, PANEL)
    with pytest.warns(InputWarning, match="maps 'Preis' to 'price', but there is no such column"):
        read_table(table, PANEL, TableFile(columns={"price": "Preis"}))


def years(cells):
    return read_table({"year": cells}, TableSpec(PANEL.columns[:1])).frame["year"].tolist()


@pytest.mark.parametrize(
    ("cells", "expected", "assumption"),
    [
        ([60, 61], [1960, 1961], "two-digit years"),
        ([99.0, 0.0, 1.0], [1999, 2000, 2001], "two-digit years"),
        (["01", "02"], [2001, 2002], "two-digit years"),
        (["'98", "1999"], [1998, 1999], "two-digit years"),
        ([15, 16], [2015, 2016], "two-digit years"),
        ([1, 2, 3], [1, 2, 3], "from 1 to 3, and were taken as they are"),
        ([28, 29, 30], [28, 29, 30], "taken as they are"),
        ([8036, 8401], [8036, 8401], "codes or day numbers"),
        (["1981-12-31T23:00:00Z"], [1981], "local midnight"),
    ],
)
def test_a_year_that_is_not_plain_is_read_with_its_assumption(cells, expected, assumption):
    with pytest.warns(InputWarning, match=assumption):
        assert years(cells) == expected


def test_a_year_with_a_digit_missing_is_refused():
    with pytest.raises(InputError, match="row 2, column 'year': '198' is not a year like the others"):
        years([1982, 198, 1984])


def test_points_are_not_taken_for_thousands_in_silence():
    content = "year,firm,price\n1981,A,0\n" + "".join(f"{1982 + n},A,1.2{n}1\n" for n in range(10))
    with pytest.warns(InputWarning, match="read as marking thousands"):
        read_table(io.StringIO(content), PANEL)


def from_stata(column, codes, labels):
    """A column read from a file whose labels may repeat, which pandas will not write unless it is tricked."""
    frame, buffer = pd.DataFrame({"x": codes, "unused": 1}), io.BytesIO()
    frame.to_stata(buffer, value_labels={"x": labels, "unused": {1: "twin~", 2: "twin^"}}, version=118)
    content = buffer.getvalue().replace(b"twin^", b"twin~")
    return read_table(io.BytesIO(content), TableSpec((column,))).frame["x"].fillna(-1).tolist()


BINARY = Column("x", "integer", "", minimum=0, maximum=1)
NUMBER = Column("x", "number", "", blank=True)


@pytest.mark.parametrize(
    ("column", "codes", "labels", "expected"),
    [
        (Column("x", "year", ""), [1, 2], {1: "1982", 2: "1983"}, [1982, 1983]),
        (Column("x", "year", ""), [1982, 1983], {1982: "1982", 1983: "1983"}, [1982, 1983]),
        (Column("x", "month", ""), [2, 1], {1: "Feb 1996", 2: "Jan 1996"}, [12 * 1996, 12 * 1996 + 1]),
        (Column("x", "text", ""), [1, 2], {1: "Alpha"}, ["Alpha", "2"]),
        (BINARY, [1, 1], {1: "0", 2: "1"}, [0, 0]),
        (BINARY, [1, 2], {1: "No", 2: "Yes"}, [0, 1]),
        (BINARY, [0, 1], {0: "out", 1: "in"}, [0, 1]),
        (NUMBER, [5.5, 9999], {9999: "Not available"}, [5.5, -1]),
    ],
)
def test_stata_labels_give_the_values_that_stata_shows(column, codes, labels, expected):
    assert from_stata(column, codes, labels) == expected


@pytest.mark.parametrize(
    ("column", "labels", "expected", "assumption"),
    [
        (NUMBER, {1: "10.5", 2: "9"}, [10.5, 9], r"labels were read, not their codes \(1 = '10.5', 2 = '9'\)"),
        (NUMBER, {1: "large", 2: "small"}, [1, 2], r"codes were read, not their value labels \(1 = 'large'"),
        (Column("x", "text", ""), {1: "twin~", 2: "twin^"}, ["twin~ (1)", "twin~ (2)"], "several codes share a label"),
    ],
)
def test_a_choice_between_code_and_label_is_stated(column, labels, expected, assumption):
    with pytest.warns(InputWarning, match=assumption):
        assert from_stata(column, [1, 2], labels) == expected


def test_a_stata_date_counts_periods_where_a_number_is_needed():
    frame = pd.DataFrame({"x": pd.to_datetime(["1960-04-01", "1960-07-01"])})
    frame.to_stata(buffer := io.BytesIO(), convert_dates={"x": "tq"})
    assert read_table(buffer, TableSpec((NUMBER,))).frame["x"].tolist() == [1, 2]


def test_a_bundled_side_table_is_not_applied_to_other_data_in_silence(tmp_path):
    own = bm.load("steel/moments").table
    theirs = own.assign(capital=own["capital"] * 1.01)
    borrowed = "The table 'moments' is that of the bundled study steel/moments"
    assert borrowed not in str(bm.load("steel/moments", data=own))
    with pytest.warns(InputWarning, match=borrowed):
        assert borrowed in " ".join(str(bm.load("steel/moments", data=theirs)).split())

    copy = copy_study("steel/moments", tmp_path / "copy")
    bm.load(copy)
    theirs.to_csv(tmp_path / "theirs.csv")
    shutil.copy(tmp_path / "theirs.csv", copy.parent / "snapshot_calibrated.csv")
    with pytest.warns(InputWarning, match=borrowed):
        bm.load(copy)
    moments = pd.read_csv(copy.parent / "moments.csv", comment="#")
    moments.assign(value=moments["value"] * 1.01).to_csv(copy.parent / "moments.csv")
    bm.load(copy)

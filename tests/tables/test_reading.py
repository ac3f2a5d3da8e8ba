"""A file as people really save it reads like a clean one, or is refused with its place."""

import datetime
import io
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

from bayesmerge import InputError, InputWarning
from bayesmerge.tables import text
from bayesmerge.tables.options import TableFile
from bayesmerge.tables.reading import read_table
from bayesmerge.tables.spec import Column, TableSpec
from bayesmerge.tables.writing import as_written, csv_text

pytestmark = pytest.mark.filterwarnings("ignore:.*NA. was read as a name")

SPEC = TableSpec(
    (
        Column("month", "month", "the month"),
        Column("firm", "text", "the firm"),
        Column("unit_sales", "number", "sales", minimum=0),
        Column("plants", "integer", "plants", required=False, blank=True),
    ),
    key=("month", "firm"),
)
CLEAN = "month,firm,unit_sales,plants\n1996-01,Müller,1234.5,2\n1996-02,NA,0.25,\n1996-03,Zed,12000,1500\n"
EXPECTED = pd.DataFrame(
    {
        "month": 12 * 1996 + np.arange(3),
        "firm": ["Müller", "NA", "Zed"],
        "unit_sales": [1234.5, 0.25, 12000],
        "plants": [2, np.nan, 1500],
    }
)
SAVED = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "combining accents": CLEAN.replace("ü", "u\u0308"),
    "decimal commas": "month;firm;unit_sales;plants\n"
    "1996-01;Müller;1.234,5;2\n1996-02;NA;0,25;\n1996-03;Zed;12.000;1.500",
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("12000", "12 000").replace("1500", '"1,500"'),
    "title and gaps": "Sales by firm, 1996\n\n" + CLEAN.replace("\n", "\n,,,\n\n"),
    "headers": CLEAN.replace("month,firm,unit_sales", " MONTH , Firm,Unit Sales"),
    "order and extras": "x,plants,unit_sales,firm,month\n"
    "a,1500,12000,Zed,1996m3\nb,2,1234.5,Müller,Jan 1996\nc,NA,.25,NA,199602",
    "day first": CLEAN.replace("1996-01", "31/01/1996").replace("1996-02", "29/02/1996").replace("1996-03", "1/3/1996"),
    "first of the month": CLEAN.replace("1996-01", "1/1/1996")
    .replace("1996-02", "2/1/1996")
    .replace("1996-03", "3/1/1996"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, spec=SPEC, **options):
        path = tmp_path / "sales.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, spec, TableFile(**options)).frame.reset_index(drop=True)

    return read


def assert_expected(frame):
    pd.testing.assert_frame_equal(frame.reset_index(drop=True), EXPECTED, check_dtype=False)


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    assert_expected(read(content))


@pytest.mark.parametrize("suffix", ["xlsx", "dta", "parquet", "frame"])
def test_every_format_reads_the_same(tmp_path, suffix):
    frame, path = EXPECTED.assign(month=pd.date_range("1996-01", periods=3, freq="MS")), tmp_path / f"t.{suffix}"
    if suffix == "xlsx":
        with pd.ExcelWriter(path) as book:
            pd.DataFrame({"about": ["notes"]}).to_excel(book, sheet_name="Notes")
            frame.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
    elif suffix == "dta":
        frame.astype({"firm": "category", "unit_sales": "float32"}).to_stata(
            path, convert_dates={"month": "tm"}, version=118
        )
    elif suffix == "parquet":
        frame.to_parquet(path)
    source = frame.assign(month=frame["month"].dt.to_period("M")).set_index("firm") if suffix == "frame" else path
    assert_expected(read_table(source, SPEC).frame)


@pytest.mark.parametrize(
    ("content", "assumption"),
    [
        (CLEAN.encode("cp1252"), "read as cp1252, which gives 'Müller'"),
        (CLEAN.replace("1996-01", "Jan-96"), "two-digit years"),
        (CLEAN.replace("1996-01", "35065"), "Excel dates"),
        (CLEAN + "Source: our survey", "row 5: 'Source: our survey' was taken for a footnote"),
    ],
)
def test_an_assumption_is_never_silent(read, content, assumption):
    with pytest.warns(InputWarning, match=assumption):
        assert_expected(read(content))


def test_a_study_can_map_its_own_column_names(read):
    assert_expected(read(CLEAN.replace("unit_sales", "Absatz"), columns={"unit_sales": "absatz"}))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("unit_sales", "unit_sale", r"row 1: the column 'unit_sales' .* is missing.*unit_sales = \"unit_sale\""),
        ("plants", "FIRM", "row 1: columns 2 and 4 are both 'firm'"),
        ("0.25", "about 3", "row 3, column 'unit_sales': 'about 3' is not a number"),
        ("0.25", "25%", "row 3, column 'unit_sales': '25%' is not a number"),
        ("0.25", "-1", "row 3, column 'unit_sales': '-1' is below the minimum of 0"),
        ("0.25", "", "row 3, column 'unit_sales': the value is missing"),
        ("0.25", '"0,25"', "row 3, column 'unit_sales': '0,25' does not use this file's decimal mark"),
        ("1234.5", "1,234.5", "row 2: has 5 cells where the header has 4"),
        (",12000,1500", "", "row 4: has 2 cells"),
        ("1500", "1.5", "row 4, column 'plants': '1.5' is not a whole number"),
        ("1996-02", "1996Q1", "row 3, column 'month': '1996Q1' does not say which month"),
        ("1996-02", "1996-13", "row 3, column 'month': '1996-13' is not a month"),
        ("1996-02", "1996.1", "row 3, column 'month': '1996.1' is not a month"),
        ("1996-02", "02/03/1996", "row 3, column 'month': .* could be day/month or month/day"),
        ("1996-03,Zed", "1996-02,NA", "row 4: has the same month and firm as row 3"),
        ("Zed", "#REF!", "row 4, column 'firm': '#REF!' is a spreadsheet's error"),
        ("Müller", '"Müller', "row 2: cannot be split into cells"),
    ],
)
def test_a_bad_cell_is_refused_with_file_row_column_and_cause(read, old, new, message):
    with pytest.raises(InputError, match=f"sales.csv, {message}"):
        read(CLEAN.replace(old, new))


@pytest.mark.parametrize(
    ("cell", "decimal", "value"), [("1.234", ",", 1234), ("1,234", ",", 1.234), ("1,234", ".", 1234)]
)
def test_an_ambiguous_number_needs_the_decimal_option(read, cell, decimal, value):
    content = f"month;firm;unit_sales\n1996-01;A;{cell}\n"
    with pytest.raises(InputError, match=r"row 2, column 'unit_sales'.* could be"):
        read(content)
    assert read(content, decimal=decimal)["unit_sales"][0] == value


def test_thousands_points_among_small_whole_numbers_are_not_taken_for_decimals(read):
    sales = [52, 692, *range(1001, 1011)]
    rows = [f"1996-{month + 1}\tA\t{number:,}".replace(",", ".") for month, number in enumerate(sales)]
    with pytest.warns(InputWarning, match="marking thousands"):
        assert read("\n".join(["month\tfirm\tunit_sales", *rows]))["unit_sales"].tolist() == sales


@pytest.mark.parametrize(
    "cells", [["1996", "1997"], ["1996Q1", "1997Q1"], ["Jan 1996", "1997m1"], ["1996-12-31", "1997.0"]]
)
def test_years_may_be_spelt_as_dates(read, cells):
    spec = TableSpec((Column("year", "year", "the year"),))
    assert read("\n".join(["year", *cells]), spec)["year"].tolist() == [1996, 1997]
    with pytest.raises(InputError, match="not whole years apart"):
        read("year\n1996Q1\n1996Q2", spec)


def test_a_formula_that_was_never_calculated_is_not_an_empty_cell(read):
    book, buffer = Workbook(), io.BytesIO()
    book.active.append(list(EXPECTED))
    book.active.append([datetime.date(1996, 1, 1), "A", 1, "=1+1"])
    book.save(buffer)
    with pytest.raises(InputError, match="row 2, column 'plants'"):
        read(buffer.getvalue())


def test_a_file_past_the_limit_is_refused_with_the_memory_it_would_need(read, monkeypatch):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", 10)
    with pytest.raises(InputError, match=r"above the limit .* would need about .* GB"):
        read(CLEAN)


@pytest.mark.parametrize("name", ["=SUM(A1)", "+1", "-x", "@me", "'=x"])
def test_a_name_stays_text_in_a_spreadsheet_and_survives_the_round_trip(read, name):
    written = csv_text(as_written(EXPECTED.assign(firm=name), SPEC))
    assert f",'{name}," in written
    assert set(read(written)["firm"]) == {name}


PIECES = st.sampled_from(
    [*CLEAN.replace("\n", ",").split(","), *',;\t\n"\0.-e²', "1e999", "PK\3\4", "PAR1", "Jan", "9" * 30]
)


@settings(derandomize=True, max_examples=400, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.binary(max_size=3) | PIECES.map(str.encode)), max_size=4))
def test_the_reader_never_ends_in_a_traceback(tmp_path_factory, insertions):
    content, path = CLEAN.encode(), tmp_path_factory.getbasetemp() / "damaged.csv"
    for position, piece in insertions:
        content = content[:position] + piece + content[position:]
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        try:
            assert np.isfinite(read_table(path, SPEC).frame["unit_sales"]).all()
        except InputError as error:
            assert "damaged.csv" in str(error)


@pytest.mark.parametrize(
    ("content", "assumption"),
    [
        ("firm share capital margin\nA 30 120 0.2\nB 20 0.15", "row 3: is short"),
        ("firm,share\nA,30\n# B,20\nC,50", "row 3: starts with '# B'.* read as data"),
        ("firm;share;capital\nA;30;1,250\nB;20;2", "the comma in '1,250' was read as marking thousands"),
    ],
)
def test_a_likely_slip_is_read_with_its_assumption(read, content, assumption):
    optional = (Column(name, "number", "", required=False, blank=True) for name in ("capital", "margin"))
    spec = TableSpec((Column("firm", "text", ""), Column("share", "number", ""), *optional), key=("firm",))
    with pytest.warns(InputWarning, match=assumption):
        read(content, spec)

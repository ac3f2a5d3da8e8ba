"""What a game may ask of the reader."""

from dataclasses import replace

import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.runs.netcdf import read_netcdf, write_netcdf
from bayesmerge.tables.reading import read_table
from bayesmerge.tables.spec import Column, TableSpec
from bayesmerge.tables.writing import as_written, csv_text

YEARS = TableSpec((Column("year", "year", "the year"),), key=("year",))
OPEN = replace(YEARS, others=True)


def test_other_columns_are_passed_on_only_if_asked_for(tmp_path):
    path = tmp_path / "t.csv"
    path.write_text(
        ";Year;Median Income ($);Region;gap;data_kind;warning\n0;1997;1,5;West;;simulated;x\n1;1996;2;7;3;;x"
    )
    assert list(read_table(path, YEARS).frame) == ["year"]
    table = read_table(path, OPEN)
    expected = {"year": [1996, 1997], "median_income": [2.0, 1.5], "region": ["7", "West"], "gap": ["3", ""]}
    assert table.frame.to_dict("list") == expected
    assert table.simulated and table.headers["median_income"] == "Median Income ($)"
    path.write_text(csv_text(as_written(table.frame, OPEN)))
    assert read_table(path, OPEN).frame.to_dict("list") == expected


@pytest.mark.parametrize(
    ("name", "cells", "kept"),
    [("Unnamed: 0", [0, 1], False), ("index", [4, 2], False), ("X", [1, 2], False), ("index", [1.5, 2], True)],
)
def test_row_numbers_are_not_a_covariate(name, cells, kept):
    frame = read_table(pd.DataFrame({name: cells, "year": [1996, 1997]}), OPEN).frame
    assert list(frame) == ["year", "index"][: 1 + kept]


def test_a_column_found_by_its_alias_is_not_passed_on_again():
    spec = TableSpec((Column("year", "year", "the year", aliases=("yr",)),), others=True)
    assert list(read_table({"yr": [1996], "income": [1]}, spec).frame) == ["year", "income"]


def test_two_other_columns_may_not_share_a_name():
    with pytest.raises(bm.InputError, match="columns 2 and 3 are both 'a_b'"):
        read_table(pd.DataFrame({"year": [1996], "a b": [1], "A.B": [2]}), OPEN)


def test_a_game_can_add_a_hint_to_a_missing_column():
    spec = replace(YEARS, hint=lambda headers: f"Is {headers[0]} the year?")
    with pytest.raises(bm.InputError, match=r"'year' .* is missing.*\. Is Jahr the year\?$"):
        read_table(pd.DataFrame({"Jahr": [1996]}), spec)


def test_a_wrong_kind_is_refused_with_the_valid_ones():
    with pytest.raises(bm.InputError, match=r"column 'x': unknown kind 'float'.*integer, number, text, year, quarter"):
        Column("x", "float", "")


def test_a_table_knows_that_it_was_supplied_even_once_saved(toy, toy_fit, toy_path, tmp_path):
    assert not toy._resolved.tables["main"].supplied
    study = bm.load(toy_path, data=toy.table)
    assert study._resolved.tables["main"].supplied
    write_netcdf(replace(toy_fit._saved, tables=study._resolved.tables), tmp_path / "fit.nc", {})
    assert read_netcdf(tmp_path / "fit.nc").tables["main"].supplied

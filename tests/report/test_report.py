import re
from dataclasses import replace

import pandas as pd
import pytest
from openpyxl import load_workbook

import bayesmerge as bm
from bayesmerge.report.export import export_tables

NAME = "=1+<b>$x_{$ & 5%"


@pytest.fixture(scope="module")
def oddly_named(toy):
    fit = toy.fit(progress=False)
    fit.welfare({NAME: {"tax": -3}, "odd": {"tax": -2, "description": "<script>go()</script>"}}, progress=False)
    return fit


def test_names_stay_text_in_the_page_and_the_tables(oddly_named, tmp_path):
    page = (oddly_named.save(tmp_path) / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;" in page
    assert not re.search("<b>|<script", page + oddly_named._repr_html_() + oddly_named.welfare()._repr_html_())
    assert f"'{NAME}" in set(pd.read_csv(tmp_path / "welfare.csv")["policy"])


def test_the_report_opens_offline_with_the_answer_first(toy_fit, tmp_path):
    page = (toy_fit.save(tmp_path) / "report.html").read_text(encoding="utf-8")
    assert not re.search(r"src=|href=|url\(|@import", page)
    assert page.index("simulated data") < page.index("subsidised</q> is best on average") < page.index("<table")


def test_a_highlighted_measure_is_shown_first(toy_path, tmp_path):
    text = str(bm.load(toy_path, set={"highlight": ["output"]}).fit(quick=True, progress=False, out=tmp_path))
    assert text.index("\nQ: ") < text.index("\nTS: ")


def test_tables_export_to_excel_as_numbers_and_text(oddly_named, tmp_path):
    oddly_named.export(tmp_path / "tables.xlsx")
    book = load_workbook(tmp_path / "tables.xlsx")
    assert "simulated" in book["parameters"]["A1"].value
    assert book["parameters"]["B3"].value == pytest.approx(oddly_named.draws["demand"].mean())
    assert {cell.data_type for cell in book["welfare"]["A"] if cell.value == NAME} == {"s"}


def test_a_games_table_that_keeps_its_index_as_a_column_exports_to_excel(oddly_named, tmp_path):
    table = pd.DataFrame({"firm": ["a"], "value": [2.5]}).set_index("firm", drop=False)
    results = replace(oddly_named._results(), exhibits={"Values": table})
    export_tables(results, results.welfare, tmp_path / "tables.xlsx")
    assert list(load_workbook(tmp_path / "tables.xlsx")["exhibit 1"].values)[-1] == ("a", "a", 2.5)


def test_tables_export_to_latex_with_names_escaped(oddly_named, tmp_path):
    oddly_named.export(tmp_path / "tables.tex")
    latex = (tmp_path / "tables.tex").read_text()
    assert r"=1+\textless{}b\textgreater{}\$x\_\{\$ \& 5\% &" in latex
    assert latex.count("Simulated data") == latex.count(r"\begin{table}") == 4
    with pytest.raises(bm.InputError, match="ends in"):
        oddly_named.export(tmp_path / "tables.doc")


def test_figures_show_the_tables_numbers_and_the_kind_of_data(toy_fit):
    figure = toy_fit.plot.sweep({"taxed": 1.5, "free": 0, "subsidised": -1.5}, "Tax", ["output"])
    (line,) = (line for line in figure.axes[0].lines if line.get_label() == "Posterior mean")
    assert list(line.get_ydata()) == pytest.approx([1, 0, -1])
    for shown in (figure, toy_fit.plot.parameters(), toy_fit.plot.welfare(percent=True)):
        assert "Simulated data" in shown.get_suptitle()
    with pytest.raises(bm.InputError, match="unknown measure 'price'"):
        toy_fit.plot.welfare(["price"])

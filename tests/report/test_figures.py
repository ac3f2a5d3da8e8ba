"""Both ways of drawing put the numbers where they belong."""

import io
import re
import warnings

import numpy as np
import pytest
from matplotlib import font_manager
from scipy.stats import halfnorm

import bayesmerge as bm
from bayesmerge.games.charts import Chart, Line, Panel, Shading
from bayesmerge.report import svg
from bayesmerge.report.page import report_html
from bayesmerge.report.strips import density


def test_a_plain_run_draws_the_data_over_the_predictive_band(toy):
    fit = toy.fit(quick=True, progress=False)
    fit.welfare(progress=False)
    figure = re.search(r'(?s)id="data".*?</figure>', report_html(fit._results()))[0]
    dots = np.array(re.findall(r"M(\d+) (\d+)h\.01", figure)[1:], float)  # The first is the legend's.
    ticks = np.array(re.findall(r'bottom: ([\d.]+)%"><span>([-\d.]+)', figure), float)
    read_off = np.polyval(np.polyfit(ticks[:, 0], ticks[:, 1], 1), 100 - dots[:, 1] / 10)
    assert read_off == pytest.approx(toy.table["output"].to_numpy(), abs=0.02)
    assert re.search(r"Simulated data.* (1[7-9]|20) of 20 points lie in", figure)


def test_a_shading_has_its_first_row_at_the_bottom_and_leaves_gaps_blank():
    shading = Shading(label="Chance", x=[0, 1], y=[0, 1], values=[[0, np.nan], [np.nan, 1]])
    (panel,) = svg.chart_layout(Chart(panels=[Panel(shading=shading)]))["panels"]
    assert [(shape.path, shape.pen.colour) for shape in panel["shapes"]] == [
        ("M0 1000H500V500H0Z", "#eaf2f8"),
        ("M500 500H1000V0H500Z", "#00304d"),
    ]


def test_a_line_breaks_at_a_missing_value():
    line = Line(label="", x=range(5), y=[0, 1, np.nan, 1, 0])
    (panel,) = svg.chart_layout(Chart(panels=[Panel(lines=[line])]))["panels"]
    assert panel["shapes"][-1].path.count("M") == 2


def test_a_density_does_not_sag_at_a_bound():
    x, heights = density(np.abs(np.random.default_rng(0).standard_normal(20_000)), 0, 4)
    assert heights == pytest.approx(halfnorm.pdf(x), abs=0.04)


def test_a_games_chart_is_drawn_by_title_with_labels_for_policies(crowded):
    figure = crowded.fit.plot.chart("Awkward")
    assert figure.axes[1].get_title("left").replace("\n", "") == crowded.japanese
    assert "NOT RELIABLE" in figure.get_suptitle()
    with pytest.raises(bm.InputError, match="Did you mean 'Awkward'"):
        crowded.fit.plot.chart("Awkwrd")


def test_japanese_names_take_an_installed_font_that_has_them(crowded):
    if not any(font_manager.get_font(path).get_char_index(ord("需")) for path in font_manager.findSystemFonts()):
        pytest.skip("no Japanese font is installed")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        for figure in (crowded.fit.plot.parameters(), crowded.fit.plot.welfare(["total_surplus"])):
            figure.savefig(io.BytesIO(), format="png", dpi=40)

"""What the first screen says, against the toy duopoly's closed forms."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from rich.cells import cell_len

import bayesmerge as bm
from bayesmerge.formatting import interval, supported
from bayesmerge.report.page import report_html
from bayesmerge.report.summary import fit_text
from bayesmerge.studies.heading import heading

FITS = sorted((Path(__file__).parents[2] / "posteriors").glob("*.nc"))


def running(text):
    return " ".join(str(text).split())


def assert_fits_a_screen(text):
    lines = text.splitlines()
    assert len(lines) < 50
    assert max(map(cell_len, lines)) <= 100
    assert all(line.isprintable() for line in lines)


def test_the_answer_gives_the_best_policy_and_the_size_of_its_effect(toy_fit):
    found = re.search(
        r'TS: "subsidised" is best on average, and best with probability >99%. Against "free", it brings a change of '
        r"(\S+) \(95% interval (\S+) to (\S+)\), or (\S+)%",
        running(toy_fit),
    )
    margin = toy_fit.draws["demand"] - toy_fit.draws["cost"]
    before, after = 2 * margin / 3, 2 * (margin + 1.5) / 3
    gain = after**2 - 1.5 * after - before**2
    truth = [gain.mean(), *gain.quantile([0.025, 0.975]), 100 * (gain / before**2).mean()]
    assert list(map(float, found.groups())) == pytest.approx(truth, rel=0.03)
    assert "MLE makes the same choices. Its intervals for total surplus agree" in running(toy_fit)
    assert "The sampler's checks passed" in running(toy_fit)


def with_welfare(fit, **arrays):
    results = fit._results()
    return replace(results, welfare=replace(results.welfare, draws=results.welfare.draws.assign(arrays)))


def test_a_best_baseline_is_set_against_the_closest_policy_that_differs_from_it(toy_fit):
    outcome = toy_fit.welfare().draws["outcome"].copy()
    outcome.loc[:, "subsidised", "total_surplus"] = outcome.loc[:, "free", "total_surplus"] - 0.5
    text = running(fit_text(with_welfare(toy_fit, outcome=outcome)))
    assert 'TS: "free" (level with "same") is best on average' in text
    assert 'The closest alternative, "subsidised", brings a change of -0.5' in text
    assert 'MLE alone would choose "subsidised" for total surplus.' in text


def test_a_classical_interval_that_cannot_sign_a_change_is_pointed_out(toy_fit):
    slope = toy_fit.welfare().draws["classical_slope"]
    text = running(fit_text(with_welfare(toy_fit, classical_slope=1000 * slope)))
    assert "include zero where the posterior's do not for 2 of 3 policies" in text


def test_no_percentage_is_quoted_of_a_level_that_may_be_zero(toy_fit):
    outcome = toy_fit.welfare().draws["outcome"]
    centred = outcome - outcome.sel(policy="free", drop=True).quantile(0.2, "sample").drop_vars("quantile")
    assert not re.search(r"\), or |TS, %", running(fit_text(with_welfare(toy_fit, outcome=centred))))
    assert re.search(r"\), or .*TS, %", running(toy_fit))


def test_a_fit_without_any_equilibrium_under_a_policy_ranks_nothing(toy_fit):
    draws = toy_fit.welfare().draws
    solved = draws["converged"] & (draws["policy"] == "free")
    results = with_welfare(toy_fit, outcome=draws["outcome"].where(solved), converged=solved)
    for text in (running(fit_text(results)), report_html(results)):
        assert "No policy can be ranked" in text
        assert not re.search(r"\bnan\b", text)


def test_the_answer_says_where_another_specification_changes_the_choice(crowded):
    page = running(re.sub("<[^>]*>", "", report_html(crowded.fit._results())))
    # With a harm of 9 a unit, each tonne lowers total surplus, so the highest levy that is ranked is the best.
    assert "For consumer surplus the choice holds in all 2." in page
    assert re.search(r"For total surplus the choice changes in 1 of 2: to A levy[^.]* step 11 in output_does", page)
    assert "Leave-one-out score (s.e.)" in page


@pytest.mark.parametrize("path", FITS, ids=lambda path: path.stem)
def test_every_study_fits_a_screen_with_its_answer_whole(path):
    text = str(bm.open_fit(path))
    assert_fits_a_screen(text)
    assert re.search(r"The probability of a rise is \S+%\.", running(text))


def test_findings_use_labels_but_leave_ordinary_words_and_settings_alone(toy_fit):
    results = toy_fit._results()
    labels = {"free": "Free trade", "unsolvable_above": "Ceiling"}
    finding = "Entry is free, as unsolvable_above is high: set unsolvable_above = 1."
    parameters = results.spec.parameters | {"unsolvable_above": results.spec.parameters["damage"]}
    spec = results.spec.model_copy(update={"labels": labels, "parameters": parameters})
    results = replace(results, spec=spec, findings={"Entry": finding})
    assert 'Entry is free, as "Ceiling" is high: set unsolvable_above = 1.' in running(fit_text(results))
    assert 'as <q title="unsolvable_above">Ceiling</q> is high' in report_html(results)


def test_a_remark_on_the_welfare_draws_names_policies_by_their_labels(toy_fit):
    draws = toy_fit.welfare().draws
    once = (draws["sample"] == draws["sample"][0]) & (draws["policy"] == "taxed")
    results = with_welfare(toy_fit, branch_ended=once, followed=once, branch_jump=0.5 * once)
    results = replace(results, spec=results.spec.model_copy(update={"labels": {"taxed": "A unit tax"}}))
    assert 'brought in: "A unit tax" (1 of the 1 followed)' in running(fit_text(results))
    assert "of up to 0.5 in total surplus." in running(fit_text(results))
    assert 'brought in: <q title="taxed">A unit tax</q> (1 of' in report_html(results)


def test_the_checks_name_parameters_and_policies_by_their_labels(crowded):
    results = crowded.fit._results()
    sentences = {
        "identification": "They rest on the priors: +0.9 demand -0.3 cost.",
        "prior_sensitivity": "The priors matter for demand, total_surplus under subsidised and 2 more: at some cost.",
        "value_of_information": "Under the total standard subsidised is best; learning demand would help most.",
    }
    found = {key: results.diagnostics[key] | {"sentence": sentence} for key, sentence in sentences.items()}
    page = re.sub("</?q[^>]*>", '"', report_html(replace(results, diagnostics=results.diagnostics | found)))
    assert f'+0.9 "需要の切片" -0.3 "{"W" * 70}".' in page
    assert f'for "需要の切片", total surplus under "{crowded.japanese}" and 2 more: at some cost.' in page
    assert f'standard "{crowded.japanese}" is best; learning "需要の切片" would' in page


def test_the_caveat_on_simulated_data_is_given_once(toy_fit):
    saved = toy_fit._saved
    for note in ("", "The fit shows recovery, not replication."):
        spec = saved.record.study.model_copy(update={"note": note})
        assert heading("toy", spec, saved.tables).data_statement.count("recovery, not replication") == 1


def test_twenty_policies_with_long_names_and_warnings_fit_a_screen(crowded):
    for text in (str(crowded.fit), str(crowded.compared)):
        assert_fits_a_screen(text)
        assert text.startswith("WARNING")
        assert f'TS: "{crowded.japanese}" is best on average' in running(text)
        assert re.search(r"\[\d+ (more )?rows.* in (welfare|specifications).csv\]", text)


def test_a_notebook_shows_short_summaries(toy, toy_fit, crowded):
    shown = {
        "1.5": toy,
        "MLE on simulated data, converged": toy_fit.estimate,
        "is best on average": toy_fit,
        "Change in: TS": toy_fit.welfare(),
    }
    for phrase, item in shown.items():
        assert phrase in item._repr_html_()
        assert len(item._repr_html_()) < 4000
    assert "depends on the specification" in crowded.compared._repr_html_()
    assert "<img" not in crowded.compared._repr_html_() + report_html(crowded.fit._results())


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2688.4, 31, "2,690"),
        (0.12345, 0.02, "0.12"),
        (4.3, 1e-9, "4.30"),
        (-0.004, 0.1, "0.0"),
        (1.234e-9, 2e-10, "1.2e-09"),
        (12.345, np.nan, "12.3"),
    ],
)
def test_a_figure_stops_at_its_monte_carlo_error(value, error, text):
    assert supported(value, error, 3) == text


def test_the_terminal_the_page_and_latex_round_alike(toy_fit, tmp_path):
    row = toy_fit.compare().loc["demand"]
    ends = interval(row["lower"], row["upper"], 4, (row["lower_error"], row["upper_error"]))
    toy_fit.export(tmp_path / "tables.tex")
    assert min(row["lower_error"], row["upper_error"]) > 0.01
    assert re.fullmatch(r"\d+\.\d\d? to \d+\.\d\d?", ends)
    for text in (str(toy_fit), report_html(toy_fit._results()), (tmp_path / "tables.tex").read_text()):
        assert ends in text

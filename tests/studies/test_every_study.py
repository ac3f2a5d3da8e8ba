"""What holds for every bundled study, through the Game protocol alone."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.inference.posterior import pointwise_log_likelihood
from bayesmerge.studies.bundled import bundled_studies

POSTERIORS = Path(__file__).parents[2] / "posteriors"
STUDIES = [name for name in bundled_studies() if "/" not in name]


@pytest.mark.parametrize("name", STUDIES)
def test_a_new_user_can_copy_the_study_and_put_their_own_file_in(name, command):
    assert command("init", name, "mine")[0] == 0
    study = bm.load(name)
    table = study.table.sample(frac=1, random_state=0).rename(columns=lambda column: f" {column.upper()} ")
    main = Path("mine", study._resolved.spec.tables["main"].file)
    main.write_text("Our own data\n\n" + table.to_csv(sep=";", decimal=",", index=False), encoding="utf-16")
    mine = bm.load("mine")
    assert mine.data_kind == "user"
    for own, bundled in zip(*map(leaves, (mine, study)), strict=True):
        np.testing.assert_array_equal(own, bundled)


def leaves(study):
    """The game's arrays, but for the row numbers that it keeps for its messages."""
    return [leaf for path, leaf in jax.tree.leaves_with_path(study.data) if jax.tree_util.keystr(path) != ".rows"]


@pytest.mark.parametrize("name", STUDIES)
def test_simulated_data_are_labelled_in_their_file(name):
    study = bm.load(name)._resolved
    assert study.tables["main"].simulated == (study.spec.data_kind == "simulated")


def test_plots_say_that_the_disk_drive_history_was_read_from_a_figure():
    fit = bm.open_fit(POSTERIORS / "hdd.nc")
    for figure in (fit.plot.parameters(), fit.plot.welfare()):
        assert figure.get_suptitle().startswith("Real data. Read from the paper's Figure 3 by a model")


@pytest.mark.parametrize("name", STUDIES)
def test_the_reference_fit_is_healthy(name):
    assert bm.open_fit(POSTERIORS / f"{name}.nc").healthy


@pytest.mark.parametrize("name", STUDIES)
def test_the_reference_fit_is_mixed_small_and_agrees_with_todays_likelihood(name):
    path, study = POSTERIORS / f"{name}.nc", bm.load(name)
    fit = bm.open_fit(path, study)
    table = fit.compare()
    assert path.stat().st_size < 2_000_000
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    likelihood = study._resolved.likelihood().anchored(np.array(fit._saved.record.mode))
    stored = pd.Series(fit.idata["sample_stats"]["total_log_likelihood"].values.ravel())
    for draw in (0, len(stored) // 2, len(stored) - 1):
        terms = pointwise_log_likelihood(likelihood, fit.draws.to_numpy()[draw])
        assert sum(site.sum() for site in terms.values()) == pytest.approx(stored[draw], abs=0.01)


@pytest.mark.slow
@pytest.mark.timeout(3600)  # On one core, hdd/simulated takes longer than the usual limit.
@pytest.mark.parametrize("name", bundled_studies())
def test_the_whole_job_is_healthy(name, command):
    assert command("run", name, "--out", "out")[0] == 0
    assert bm.open_fit("out").warnings == []

"""Saved fits open whole, and long runs lose nothing."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5netcdf
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bayesmerge as bm
from bayesmerge.games import registry
from bayesmerge.inference.arviz_compat import _arviz
from bayesmerge.inference.sampling import nuts
from bayesmerge.runs import fit as fitting
from bayesmerge.runs.folder import unfinished_run
from bayesmerge.runs.netcdf import read_netcdf, write_netcdf
from bayesmerge.welfare import evaluate

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "format_1"
FORMAT_2 = FORMAT_1.with_name("format_2")


@pytest.fixture(scope="module")
def saved(toy_fit, tmp_path_factory):
    return toy_fit.save(tmp_path_factory.mktemp("fit"))


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if path.is_file()}


def test_a_saved_fit_reopens_equal_and_runs_no_code(toy_fit, saved, monkeypatch):
    monkeypatch.setattr(registry, "_run_file", lambda *_: pytest.fail("the game's file was run"))
    opened = bm.open_fit(saved)
    pd.testing.assert_frame_equal(opened.compare(), toy_fit.compare())
    pd.testing.assert_frame_equal(opened.welfare().summary(), toy_fit.welfare().summary())
    assert opened.run == toy_fit.run
    with pytest.raises(bm.InputError, match="never runs"):
        opened.welfare({"more": {"tax": 2}})


def test_the_posterior_file_opens_with_arviz(toy, toy_fit, saved):
    data = _arviz().from_netcdf(str(saved / "posterior.nc"))
    np.testing.assert_array_equal(data["posterior"]["cost"], toy_fit.idata["posterior"]["cost"])
    np.testing.assert_array_equal(data["observed_data"]["cost_read"], toy.table["cost"])
    residual = data["observed_data"]["cost_read"] - data["posterior"]["cost"]
    xr.testing.assert_allclose(
        data["log_likelihood"]["cost_read"], -(residual**2 + np.log(2 * np.pi)) / 2, check_dim_order=False
    )
    assert data["prior"]["demand"].std() == pytest.approx(3, rel=0.1)
    assert data["welfare"]["outcome"].shape == (200, 4, 4)
    assert data["sample_stats"]["diverging"].dtype == bool
    assert data["study"].attrs["format_version"] == 2


def test_the_tables_have_the_promised_columns(saved):
    classical = "classical,classical_lower,classical_upper"
    header = f"parameter,mean,median,lower,upper,r_hat,ess_bulk,{classical},published"
    assert (saved / "parameters.csv").read_text().startswith(header)
    assert (
        (saved / "welfare.csv")
        .read_text()
        .startswith(f"policy,measure,mean,median,lower,upper,prob_positive,prob_best,{classical},mean_percent")
    )
    run = json.loads((saved / "run.json").read_text())
    assert {
        "seconds",
        "seconds_per_gradient",
        "draws",
        "divergences",
        "failed_solves",
        "sampler",
        "seed",
        "versions",
    } < set(run)
    assert {run["data_kind"], *pd.read_csv(saved / "welfare.csv")["data_kind"]} == {"simulated"}


def test_format_1_opens_whole_and_takes_new_policies():
    fit = bm.open_fit(FORMAT_1)
    with pytest.warns(bm.FitWarning):
        tables = {"parameters.csv": fit.compare(), "welfare.csv": fit.welfare().summary()}
    for name, table in tables.items():
        expected = pd.read_csv(FORMAT_1 / name).select_dtypes("number")
        # The ends of credible intervals follow today's quantile rule, and are checked against the draws below.
        expected = expected.drop(columns=["lower", "upper", "lower_percent", "upper_percent"], errors="ignore")
        np.testing.assert_allclose(table[expected.columns], expected, rtol=1e-6, atol=1e-12)
    for table, draws in zip(tables.values(), (fit.draws, fit.welfare().changes()), strict=True):
        released = np.nanquantile(draws, [0.025, 0.975], axis=0).reshape(2, -1).T
        name = "parameters.csv" if draws.ndim == 2 else "welfare.csv"
        np.testing.assert_allclose(released, pd.read_csv(FORMAT_1 / name)[["lower", "upper"]], rtol=1e-6, atol=1e-12)
        assert np.all(table[["lower", "upper"]] * [-1, 1] >= released * [-1, 1] - 1e-12)
    outcome = fit.welfare({"again": {"entry_subsidy": 0.1}}, progress=False).draws["outcome"]
    np.testing.assert_allclose(outcome.sel(policy="again"), outcome.sel(policy="entry_subsidy"), rtol=1e-6)
    assert bm.open_fit(FORMAT_1, bm.load(FORMAT_1)).draws.equals(fit.draws)


def test_format_2_opens_whole_and_takes_new_policies(tmp_path):
    fit = bm.open_fit(FORMAT_2, bm.load(FORMAT_2))
    again = fit.save(tmp_path)
    for name in ("parameters.csv", "welfare.csv"):
        kept = pd.read_csv(FORMAT_2 / name)
        pd.testing.assert_frame_equal(pd.read_csv(again / name)[kept.columns], kept, rtol=1e-6, atol=1e-12)
    for name in ("run.json", "diagnostics.json"):
        today, kept = (json.loads((folder / name).read_text("utf-8")) for folder in (again, FORMAT_2))
        assert {key: today[key] for key in kept} == kept
    report = (again / "report.html").read_text("utf-8")
    assert "A tenth of the entry cost back" in report
    assert "impatient" in report
    outcome = fit.welfare({"again": {"entry_subsidy": 0.1}}, progress=False).draws["outcome"]
    np.testing.assert_allclose(outcome.sel(policy="again"), outcome.sel(policy="subsidy"), rtol=1e-6)


def test_a_fit_with_specifications_does_not_replace_another_table_of_them(tmp_path):
    (tmp_path / "specifications.csv").write_text("mine")
    with pytest.raises(bm.InputError, match=r"already holds specifications\.csv"):
        bm.open_fit(FORMAT_2).save(tmp_path)
    assert (tmp_path / "specifications.csv").read_text() == "mine"


def test_a_fit_opens_but_solves_nothing_new_once_its_game_gives_another_likelihood(tmp_path):
    fit = read_netcdf(FORMAT_1 / "posterior.nc")
    write_netcdf(fit.changed({"log_likelihood": 1.01 * fit.groups["log_likelihood"]}), tmp_path / "posterior.nc", {})
    opened = bm.open_fit(tmp_path)
    with pytest.raises(bm.InputError, match="no longer gives the log-likelihood"):
        opened.welfare({"again": {"entry_subsidy": 0.1}}, progress=False)
    assert "again" not in opened.welfare().policies


def test_a_damaged_or_later_file_is_refused(saved, tmp_path):
    content, path = (saved / "posterior.nc").read_bytes(), tmp_path / "posterior.nc"
    path.write_bytes(content[: len(content) // 2])
    with pytest.raises(bm.InputError, match="is damaged"):
        bm.open_fit(tmp_path)
    path.write_bytes(content)
    with h5netcdf.File(path, "r+") as file:
        file["study"].attrs["format_version"] = 99
    with pytest.raises(bm.InputError, match="from a later release"):
        bm.open_fit(tmp_path)


def test_saving_is_tried_before_sampling(toy, monkeypatch, tmp_path):
    monkeypatch.setattr(fitting, "sample", lambda *_: pytest.fail("sampling began"))
    (tmp_path / "file").touch()
    with pytest.raises(bm.InputError, match="cannot be written"):
        toy.fit(out=tmp_path / "file" / "out", progress=False)

    def unsaveable(*_):
        raise ValueError("unsaveable")

    monkeypatch.setattr(fitting, "write_netcdf", unsaveable)
    with pytest.raises(ValueError, match="unsaveable"):
        toy.fit(progress=False)


def test_another_fit_never_replaces_a_result(toy, saved):
    before = contents(saved)
    with pytest.raises(bm.InputError, match="already holds"):
        toy.fit(seed=1, out=saved, progress=False)
    with pytest.raises(bm.InputError, match="already holds"):
        toy.fit(seed=1, quick=True, progress=False).save(saved)
    assert contents(saved) == before


def test_a_full_disk_leaves_the_earlier_result_as_it_was(toy_fit, saved, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    before = contents(saved)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(bm.InputError, match="No space left"):
        toy_fit.save(saved, overwrite=True)
    assert contents(saved) == before


def test_two_runs_cannot_share_a_folder(toy, tmp_path):
    with unfinished_run(tmp_path, "other"), pytest.raises(bm.InputError, match="another run is writing"):
        toy.fit(out=tmp_path, progress=False)


def test_new_policies_run_on_a_saved_fit_without_sampling(toy_fit, edited_toy, tmp_path, command, monkeypatch):
    out = toy_fit.save(tmp_path / "out")
    monkeypatch.setattr(nuts, "_run_segment", lambda *_: pytest.fail("sampling began"))
    study = edited_toy(("free = {}", "free = {}\nheavy = { tax = 3 }"))
    assert command("welfare", out, "--study", study)[0] == 0
    assert bm.open_fit(out).welfare().summary().loc[("heavy", "output"), "mean"] == pytest.approx(-2)
    study = edited_toy(("free = {}", "free = {}\nheavier = { tax = 6 }"))
    assert command("run", study, "--out", out)[0] == 0
    assert {"heavy", "heavier"} < set(bm.open_fit(out).welfare().policies)
    assert "different policy named 'taxed'" in command("welfare", out, "--study", edited_toy(("= 1.5", "= 2")))[2]
    assert "other data, priors" in command("welfare", out, "--study", edited_toy(("(10, 3)", "(10, 4)")))[2]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_after_ctrl_c_and_a_kill_the_same_command_gives_the_unbroken_draws(toy, toy_path, tmp_path):
    # A background job starts with Ctrl-C ignored.
    script = "import signal; signal.signal(2, signal.default_int_handler); import bayesmerge.__main__"
    arguments = [sys.executable, "-c", script, "run", toy_path, "--out", tmp_path, "--set", "sampler.draws=1000"]
    for stop, checkpoints, code in ((signal.SIGINT, 8, 130), (signal.SIGKILL, 40, -signal.SIGKILL)):
        with subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True) as process:
            while len(list(tmp_path.glob(".unfinished/*/*.npz"))) < checkpoints and process.poll() is None:
                time.sleep(0.01)
            process.send_signal(stop)
            assert "Traceback" not in process.communicate()[1]
        assert process.returncode == code
    assert not (tmp_path / "posterior.nc").exists()
    assert "Resuming" in subprocess.run(arguments, capture_output=True, text=True, check=True).stderr
    resumed, unbroken = bm.open_fit(tmp_path), toy.fit(draws=1000, progress=False)
    assert resumed.draws.equals(unbroken.draws)
    assert resumed.welfare().draws["outcome"].equals(unbroken.welfare(progress=False).draws["outcome"])
    assert not (tmp_path / ".unfinished").exists()


def test_finished_work_is_not_repeated_and_changed_inputs_are_not_resumed(toy, toy_path, tmp_path, monkeypatch, capsys):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    for folder in ("same", "changed"):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr("bayesmerge.study.write_run_folder", interrupt)
            toy.fit(quick=True, out=tmp_path / folder)
    changed = bm.load(toy_path, toy.simulate(seed=1))
    assert changed.fit(quick=True, out=tmp_path / "changed").draws.equals(changed.fit(quick=True).draws)
    assert "starts afresh" in capsys.readouterr().err
    monkeypatch.setattr(nuts, "_run_segment", lambda *_: pytest.fail("sampling was repeated"))
    monkeypatch.setattr(evaluate, "_evaluate_row", lambda *_: pytest.fail("welfare was repeated"))
    assert toy.fit(quick=True, out=tmp_path / "same").run["welfare_draws"] == 30


def test_running_again_takes_new_wording_without_sampling(toy, edited_toy, monkeypatch, tmp_path):
    first = toy.fit(quick=True, out=tmp_path / "out", progress=False)
    monkeypatch.setattr(fitting, "sample", lambda *_: pytest.fail("sampling began"))
    edits = [("A toy duopoly", "Two mills"), ('"simulated"', '"real"'), ("published = 11", "published = 12")]
    folder = edited_toy(*edits, ("[policies]", '[labels]\ntaxed = "A levy"\n[policies]'))
    bm.load(folder).fit(quick=True, out=tmp_path / "out", progress=False)
    again, page = bm.open_fit(tmp_path / "out"), (tmp_path / "out" / "report.html").read_text("utf-8")
    assert again.draws.equals(first.draws)
    assert (again.data_kind, again._saved.parameter_table().loc["demand", "published"]) == ("real", 12)
    assert "<h1>Two mills" in page and "A levy" in page

import io
import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest


def test_an_unhealthy_run_says_so_at_the_top_of_every_output(command, toy_path):
    code, out, err = command("run", toy_path, "--quick")
    folder = Path("runs/toy")
    assert code == 0
    assert out.startswith("WARNING")
    assert "Raise sampler.draws" in err
    assert next(iter(json.loads((folder / "run.json").read_text()).items()))[1]
    assert all(pd.read_csv(folder / name)["warning"].notna().all() for name in ("parameters.csv", "welfare.csv"))
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.index("Too few effective draws") < page.index("<h1>")
    assert "runs/toy-2" in command("run", toy_path, "--quick")[2].replace("\\", "/")


def test_solve_prints_the_closed_form_as_json(command, toy_path):
    code, out, _ = command("solve", toy_path, "--policy", "taxed", "--set", "demand=12.5", "--json")
    result = json.loads(out)
    assert (code, result["converged"], result["data_kind"]) == (0, True, "simulated")
    assert result["outcomes"] == pytest.approx(
        {"consumer_surplus": 18, "producer_surplus": 18, "total_surplus": 45, "output": 6}
    )


def test_a_failed_solve_exits_1_and_says_so(command, toy_path):
    code, out, err = command("solve", toy_path, "--set", "unsolvable_above=0", "--json")
    assert (code, json.loads(out)["converged"]) == (1, False)
    assert "No equilibrium" in err
    out = command("solve", toy_path, "--set", "unsolvable_above=0")[1]
    assert "NOT CONVERGED" in out
    assert "consumer_surplus" not in out
    assert "consumer_surplus" in command("solve", toy_path)[1]


def test_simulated_data_go_back_in_through_the_data_option(command, toy_path):
    assert command("simulate", toy_path, "--out", "new.csv", "--set", "cost=50")[0] == 0
    assert "already exists" in command("simulate", toy_path, "--out", "new.csv")[2]
    _, out, err = command("check", toy_path, "--data", "new.csv")
    written = pd.read_csv("new.csv")
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(out)), written.drop(columns="data_kind"))
    assert "marked as simulated" in err
    result = json.loads(command("estimate", toy_path, "--data", "new.csv", "--json")[1])
    assert (result["method"], result["converged"], result["data_kind"]) == ("mle", True, "user")
    assert result["estimates"]["cost"] == pytest.approx(written["cost"].mean(), abs=1e-3)


def test_diagnose_writes_its_findings_and_adds_them_to_the_report(command, toy_fit, toy_path):
    toy_fit.save("out")
    code, out, _ = command("diagnose", "out", "--study", toy_path)
    findings = json.loads(Path("out/diagnostics.json").read_text())
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert code == 0
    assert "Best replies are a contraction" in out
    for key in ("predictive", "prior_sensitivity", "identification", "multiplicity", "value_of_information"):
        assert findings[key]["sentence"][:30] in page
    assert page.count("<figure") == 7


def test_check_says_if_a_fit_would_be_refused_and_still_prints_the_table(command, toy_path):
    code, table, err = command("check", toy_path, "--set", "classical=gmm")
    assert "a fit would be refused: the game" in err
    assert "is valid" not in err
    assert (code, table) == command("check", toy_path)[:2]
    assert "The study is valid." in command("check", toy_path)[2]


def test_init_never_replaces_a_folder_and_drops_the_claims_about_the_bundled_data(command):
    assert command("init", "sram", "mine")[0] == 0
    assert "Fitted to your own data.\n" in command("check", "mine")[2]
    assert command("init", "steel", "steels")[0] == 0
    assert "Fitted to your own data.\n" in command("check", "steels/moments")[2]
    code, _, err = command("init", "clubs", "mine")
    assert code == 2
    assert "not empty" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "club"], "Did you mean 'clubs'"),
        (["run", "clubs", "--data", "absent.csv"], "absent.csv: cannot be read"),
        (["run", "clubs", "--set", "entry_cost"], "NAME=VALUE"),
        (["run", "clubs", "--set", "entry_cost=8,5"], "'8,5'"),
        (["run", "clubs", "--set", "discount=1"], "discount"),
        (["run", "clubs", "--seed", "-1"], "the seed is -1"),
        (["run", "clubs", "--level", "95"], "between 0 and 1"),
        (["solve", "clubs", "--policy", "subsidy"], "unknown policy 'subsidy'"),
        (["diagnose", "absent"], "does not exist"),
    ],
)
def test_bad_input_exits_2_with_a_message_and_writes_nothing(command, arguments, message):
    code, out, err = command(*arguments)
    assert (code, out) == (2, "")
    assert message in err
    assert not list(Path().iterdir())


@pytest.mark.parametrize(("argument", "expected"), [("--help", "replicate"), ("list", "real data")])
def test_help_and_list_answer_without_importing_jax(argument, expected):
    arguments = [sys.executable, "-X", "importtime", "-m", "bayesmerge", argument]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert expected in result.stdout
    assert "typer" in result.stderr
    assert "jax" not in result.stderr

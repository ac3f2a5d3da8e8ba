import io
import json

import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.inference.sampling import nuts
from bayesmerge.report import run_folder

SECTIONS = """
[specifications.harmful]
description = "Output does harm"
set = { damage = 9 }

[specifications.dear]
set = { cost.value = 4, cost.prior = "none" }
"""
UNSOLVABLE = "\n[specifications.broken]\nset = { unsolvable_above = -1e9 }\n"


@pytest.fixture
def study_with(edited_toy):
    return lambda sections: edited_toy(("subsidised = { tax = -1.5 }\n", "subsidised = { tax = -1.5 }\n" + sections))


def test_one_specification_is_the_study_with_its_changes_and_the_users_own_come_last(study_with, command):
    folder = study_with(SECTIONS)
    assert bm.load(folder, specification="dear").parameters.loc["cost", ["value", "prior"]].tolist() == [4, "fixed"]
    assert bm.load(folder, set={"damage": 1}, specification="harmful").values["damage"] == 1
    assert bm.load(folder, specification="main").values["damage"] == 0
    assert "Specification harmful: Output does harm" in str(bm.load(folder, specification="harmful"))
    outcomes = json.loads(command("solve", folder, "--specification", "harmful", "--json")[1])["outcomes"]
    assert outcomes["total_surplus"] == pytest.approx(36 - 9 * 6)
    assert "Did you mean 'dear'" in command("solve", folder, "--specification", "deer")[2]


def test_all_of_them_run_resume_and_are_compared_though_one_fails(study_with, command, tmp_path, monkeypatch):
    folder, out = study_with(SECTIONS + UNSOLVABLE), tmp_path / "out"
    written, write = [], run_folder.write_netcdf
    monkeypatch.setattr(run_folder, "write_netcdf", lambda *args: (written.append(args[1].parent), write(*args)))
    code, text, _ = command("run", folder, "--specifications", "--quick", "--out", out)
    assert written.count(out) == 1
    assert "Does it hold under other specifications?" in (out / "report.html").read_text("utf-8")
    table = pd.read_csv(out / "specifications.csv")
    assert code == 0
    assert list(table["specification"].unique()) == ["main", "harmful", "dear", "broken"]
    for name, own in (("main", out), ("dear", out / "specifications" / "dear")):
        rows = table[table["specification"] == name].drop(columns="specification").to_csv(index=False)
        pd.testing.assert_frame_equal(
            pd.read_csv(io.StringIO(rows)), pd.read_csv(own / "welfare.csv"), check_dtype=False
        )
    assert "no equilibrium" in table["warning"].iloc[-1]
    assert "falls in main, dear but rises in harmful" in " ".join(text.split())

    saved = (out / "specifications.csv").read_bytes()
    for copy in (out, tmp_path / "copy"):
        bm.open_fit(out).save(copy, overwrite=True)
        assert (copy / "specifications.csv").read_bytes() == saved

    monkeypatch.setattr(nuts, "_run_segment", lambda *_: pytest.fail("sampling was repeated"))
    result = bm.load(folder).fit_specifications(quick=True, out=out, progress=False)
    assert list(result.failures) == ["broken"]
    assert "In all 3 specifications" in result.conclusions("output")
    assert len(result.plot().axes[0].collections) == 3
    # A cost held at 4 misses each of the 20 readings by its distance from their mean.
    miss = 20 * (4 - bm.load(folder).table["cost"].mean()) ** 2 / 2
    assert result.prediction()["difference"].tolist() == pytest.approx([0, 0, -miss], abs=2)


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ("[specifications.typo]\nset = { demnd = 1 }", "specification 'typo'.*Did you mean 'demand'"),
        ("[specifications.below]\nset = { damage = -1 }", "specification 'below'.*between 0"),
        ("[specifications.no_moments]\nset = { classical = 'gmm' }", "specification 'no_moments'.*no moments"),
        ("[specifications.main]\nset = {}", "'main' cannot name"),
        ("[specifications.'../up']\nset = {}", "'../up' cannot name"),
        ("[specifications.bare]\ndamage = 1", r"specifications.bare.*unknown key 'damage'"),
    ],
)
def test_a_mistake_in_any_is_refused_by_name_before_the_first_fit(study_with, tmp_path, section, message):
    with pytest.raises(bm.InputError, match=message):
        bm.load(study_with(f"{SECTIONS}\n{section}\n")).fit_specifications(out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_study_that_failed_beside_its_specifications_can_be_mended_and_run_in_the_same_folder(study_with, tmp_path):
    folder, out = study_with("[specifications.solvable]\nset = { unsolvable_above = 1e9 }\n"), tmp_path / "out"
    for limit, fitted in ((-1e9, {"solvable"}), (1e8, {"main", "solvable"})):
        bm.load(folder, set={"unsolvable_above": limit}).fit_specifications(quick=True, out=out, progress=False)
        assert set(pd.read_csv(out / "specifications.csv").dropna(subset="policy")["specification"]) == fitted


def test_a_change_to_one_key_of_a_parameter_keeps_the_others_changes(study_with):
    folder = study_with(SECTIONS + '[specifications.known]\nset = { cost.prior = "none" }\n')
    alone = bm.load(folder, set={"cost": 3}, specification="dear")
    assert alone.parameters.loc["cost", ["value", "prior"]].tolist() == [3, "fixed"]
    study = bm.load(folder, set={"cost": 3})
    known = study._source.every_specification(study._resolved)["known"].spec.parameters["cost"]
    assert (known.value, known.prior) == (3, None)

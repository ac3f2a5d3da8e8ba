import contextlib
import shutil
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayesmerge as bm
from bayesmerge.inference.priors import parse_prior, support


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("demand = {", "demnad = {", r"\[parameters\]: unknown parameter 'demnad'. Did you mean 'demand'"),
        ("damage = 0", "", r"the parameter 'damage' \(harm\) is missing"),
        ("damage = 0", "damage = -1", "damage is -1.0. Give a finite value between 0 and inf"),
        ("damage = 0", "damage = nan", "parameters.damage.value: .*finite"),
        ("damage = 0", 'damage = { value = 1, prior = "Normal(1, 1)" }', "allows values outside 0 to inf"),
        ("published = 11", "publshed = 11", r"\[parameters.demand\]: unknown key 'publshed'. Did you mean"),
        ("Normal(10, 3)", "Normol(10, 3)", r"\[parameters.demand\]: unknown prior 'Normol'. Did you mean 'Normal'"),
        ("Normal(10, 3)", "Normal(10, 0)", "scale is 0. Make it positive"),
        ("Normal(10, 3)", "Normal(10, 0,3)", r"wrong arguments. Write Normal\(loc, scale\)"),
        ("Normal(10, 3)", "Uniform(3, 1)", "low is not below high"),
        ('baseline = "free"', 'baseline = "fre"', "baseline: unknown policy 'fre'"),
        ("tax = 1.5", "tacks = 1.5", r"\[policies.taxed\]: unknown policy option 'tacks'"),
        ("tax = 1.5", 'tax = "high"', r"\[policies.taxed\], tax: .*number.* 'high'"),
        ("tax = 1.5", 'against = "nothing"', "against: unknown policy 'nothing'"),
        ("tax = 1.5", "set = { price = 1 }", r"\[policies.taxed\]: unknown parameter 'price'"),
        ("warmup = 60", "warm_up = 60", r"\[sampler\]: unknown key 'warm_up'"),
        ("[sampler]", "[settings]\nnoise = 1\n[sampler]", r"\[settings\]: unknown key 'noise'"),
        ("tax = 1.5", "tax = 1,5", "is not valid TOML: .*line"),
        ("cournot_game:Cournot", "entri", "unknown game 'entri'. Did you mean 'entry'"),
        ("title =", 'highlight = ["outptu"]\ntitle =', "highlight: unknown measure 'outptu'"),
        ("title =", "format = 2\ntitle =", "from a later release"),
    ],
)
def test_a_mistake_is_refused_with_its_place_and_fix(edited_toy, old, new, message):
    with pytest.raises(bm.InputError, match=f"model.toml.*{message}"):
        bm.load(edited_toy((old, new)))


def test_a_prior_is_never_evaluated(tmp_path):
    marker = tmp_path / "ran"
    with pytest.raises(bm.InputError, match="cannot read the prior"):
        parse_prior(f"Normal(open({str(marker)!r}, 'w').write('x'), 1)")
    assert not marker.exists()


def test_priors_take_numpyro_arguments_by_position_or_name():
    assert parse_prior("gamma(rate=2, concentration=6)").mean == 3
    assert support(parse_prior("TruncatedNormal(0, 1, high=-1e-1)")) == (-float("inf"), -0.1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_study_file_reads_the_same_however_notepad_saved_it(edited_toy, toy, encoding):
    path = edited_toy() / "model.toml"
    path.write_bytes(path.read_text().replace("\n", "\r\n").replace(" = ", "\N{NO-BREAK SPACE}= ").encode(encoding))
    assert bm.load(path).parameters.equals(toy.parameters)


def test_changes_reach_values_settings_and_priors(toy_path):
    study = bm.load(toy_path, set={"demand": 5, "cost.prior": "none", "simulated_noise": 2})
    assert (study.values["demand"], study.game.settings.simulated_noise) == (5, 2)
    assert study.parameters.loc["cost", "prior"] == "fixed"
    with pytest.raises(bm.InputError, match="unknown parameter or setting 'demnd'"):
        bm.load(toy_path, set={"demnd": 5})


def test_solve_refuses_unknown_names(toy):
    with pytest.raises(bm.InputError, match="unknown policy 'tax'"):
        toy.solve("tax")
    with pytest.raises(bm.InputError, match="unknown parameter 'costs'"):
        toy.solve(costs=1)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    st.integers(0, 30),
    st.sampled_from(["", "1", "[]", "{}", '"x"', "true", "inf", "{ a = 1 }", "1979-05-27", '"\\u0000"']),
)
def test_a_study_file_never_ends_in_a_traceback(tmp_path_factory, toy_path, number, value):
    folder = shutil.copytree(toy_path, tmp_path_factory.getbasetemp() / "damaged", dirs_exist_ok=True)
    lines = (folder / "model.toml").read_text().splitlines()
    number %= len(lines)
    lines[number] = f"{lines[number].partition('=')[0]}= {value}" if value else ""
    (folder / "model.toml").write_text("\n".join(lines))
    with warnings.catch_warnings(), contextlib.suppress(bm.InputError):
        warnings.simplefilter("ignore")
        assert bm.load(folder).values

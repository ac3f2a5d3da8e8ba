"""The manual's complete game, the kit that checks any game, and what an author is told when a part is missing."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.games import Game
from bayesmerge.testing import check_deviation, check_gradient, check_simulation

PAGE = (Path(__file__).parents[1] / "docs" / "new-game.md").read_text(encoding="utf-8")
GAME, STUDY, SCRIPT = re.findall(r"```\w+\n(.*?)```", PAGE, re.DOTALL)
DESIGN = pd.DataFrame({"age": [1, 4, 7] * 200, "firms": [1, 2] * 300, "stayed": 1})


def write(folder, *replacements):
    source = GAME
    for old, new in replacements:
        assert source.count(old) == 1
        source = source.replace(old, new)
    (folder / "attrition.py").write_text(source, encoding="utf-8")
    (folder / "model.toml").write_text(STUDY, encoding="utf-8")
    return folder


def test_the_manuals_game_passes_its_checks_and_recovers_its_parameters(tmp_path, monkeypatch):
    monkeypatch.chdir(write(tmp_path))
    exec(SCRIPT, names := {})
    table = names["estimate"].table()
    assert (abs(table["estimate"] - [0.3, -0.6]) < 3 * table["standard_error"]).all()
    assert table["standard_error"].max() < 0.2
    study = bm.load(".")
    assert study.solve("aid").outcomes["duopoly_years"] > study.solve().outcomes["duopoly_years"]


def test_the_manual_gives_every_required_method_with_its_arguments():
    for name in Game.__abstractmethods__:
        code = getattr(Game, name).__code__
        assert f"| `{name}({', '.join(code.co_varnames[1 : code.co_argcount])}" in PAGE


def test_the_kit_finds_a_wrong_gradient_a_wrong_equilibrium_and_a_shifted_simulation(tmp_path):
    faults = [
        ("jax.nn.sigmoid(staying[1])", "jax.lax.stop_gradient(jax.nn.sigmoid(staying[1]))"),
        ("jnp.array([alone, policy.aid + ", "jnp.array([alone, 2 * policy.aid + "),
        ("len(staying)) > 0", "len(staying)) > 0.3"),
    ]
    study = bm.load(write(tmp_path, *faults), DESIGN)
    with pytest.raises(AssertionError, match="differs from finite differences for alone, shared"):
        check_gradient(study)
    with pytest.raises(AssertionError, match=r"different games under aid\."):
        check_deviation(study)
    with pytest.raises(AssertionError, match="do not centre"):
        check_simulation(study)


def test_the_kit_finds_simulated_noise_of_the_wrong_size(toy, toy_path):
    assert list(check_simulation(toy).index) == ["demand", "cost"]
    with pytest.raises(AssertionError, match="vary more, or less"):
        check_simulation(bm.load(toy_path, set={"simulated_noise": 2.5}))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def simulate(", "def simulated(", r"lacks simulate\(self, parameters, data, policy, rng\)\. .* observe, "),
        ("    measures =", "    measure =", "lacks measures"),
        ("def solve(self, parameters, data, policy, anchor=None", "def solve(self, parameters", "Write def solve"),
        ("@jax.tree_util.register_dataclass\n", "", "not a dataclass known to JAX"),
        ('{"main": Table', '{"panel": Table', "has no main table"),
        ('"age", "integer"', '"age", "float"', "unknown kind 'float'.* integer, number, text"),
    ],
)
def test_a_missing_part_is_named_with_what_is_valid(tmp_path, old, new, message):
    with pytest.raises(bm.InputError, match=message):
        bm.load(write(tmp_path, (old, new)), DESIGN)


@pytest.mark.parametrize(
    ("error", "found"), [(0.1, None), (0.7, "move the log-likelihood by 0.7"), (np.nan, "checked")]
)
def test_a_fit_warns_of_a_large_error_from_the_games_shortcuts(toy, monkeypatch, error, found):
    monkeypatch.setattr(type(toy.game), "approximation_errors", lambda *_: {"log_likelihood": error, "other": 9.0})
    monkeypatch.setattr(type(toy.game), "refinement", "Double the grid.")
    warnings = [text for text in toy.fit(progress=False).warnings if "shortcuts" in text]
    assert [found in text and text.endswith("Double the grid.") for text in warnings] == [True] * bool(found)

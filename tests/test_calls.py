"""No call can spoil a fit: what is passed is converted on the way in, or refused before anything changes."""

import io
import pickle
import random
import warnings
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm

pytestmark = pytest.mark.filterwarnings("ignore::bayesmerge.FitWarning")

SHORT = {"quick": True, "draws": 30, "welfare_draws": 6, "mode_starts": 0, "progress": False}
NAMES = [0.5, np.int64(3), np.str_("a"), "a/b", "=1+1", "$x^$", "日本", "caf\udcc3\udca9", "", " ", "nan", "x" * 300]
NAMES += ["line\nbreak", "<b>", "policy", "free", None, ("a", 1), "nul\0", "NA"]
NUMBERS = [np.int64(1), np.float32(0.3), jnp.array(0.5), np.array(2.0), Decimal("0.25"), Fraction(1, 4), "0.5", True]
NUMBERS += [np.nan, np.inf, 10**400, None, pd.NA, [1], np.ones(2), 1j, object(), np.float16(1)]


@pytest.fixture
def home(tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    yield tmp_path / "home"
    assert not (tmp_path / "~").exists()


@pytest.fixture(scope="module")
def saved(toy, tmp_path_factory):
    options = {"level": np.float32(0.9), "seed": jnp.array(3), "chains": np.int8(2), "cores": jnp.array(1)}
    return toy.fit(**SHORT, **options).save(tmp_path_factory.mktemp("calls") / "my.nc")


def state(fit):
    welfare = fit.welfare(progress=False)
    return fit.compare().to_csv(), welfare.summary().to_csv(), welfare.policies, fit.run, str(fit)


def test_scalars_of_numpy_and_jax_mean_what_they_show(saved, toy):
    fit = bm.open_fit(saved, toy)
    assert fit.run["seed"] == 3
    pd.testing.assert_frame_equal(fit.compare(), fit.compare(0.9), check_exact=True)
    policies = {0.5: {"tax": jnp.array(1.5)}, "b": {"tax": np.int64(0), "set": pd.Series({"damage": np.float32(0)})}}
    changes = fit.welfare(policies, progress=False).changes()
    np.testing.assert_allclose(changes.sel(policy="0.5"), changes.sel(policy="taxed"))
    np.testing.assert_allclose(changes.sel(policy="b"), 0, atol=1e-9)


def test_changes_to_a_study_may_be_numpy_values(toy_path):
    study = bm.load(toy_path, set={"demand": jnp.array(9.0), "cost": np.ones(()), "highlight": np.array(["output"])})
    assert (study.values["demand"], study.values["cost"]) == (9, 1)


def test_every_path_may_start_at_the_home_folder(saved, toy, toy_path, home, command):
    fit = bm.open_fit(saved, toy)
    fit.export("~/x.tex")
    assert fit.save("~/my.nc") == home / "my.nc"
    assert state(bm.open_fit("~/my.nc")) == state(bm.open_fit("~/my.nc/posterior.nc")) == state(fit)
    toy.fit(out=Path("~/run"), **SHORT)
    assert command("init", toy_path, "~/copy")[0] == 0
    assert command("simulate", "~/copy", "--out=~/t.csv")[0] == 0
    assert command("check", "~/copy", "--data=~/t.csv")[0] == 0
    assert {path.name for path in home.iterdir()} >= {"x.tex", "my.nc", "run", "copy", "t.csv"}


def test_a_study_keeps_its_data_once_the_file_is_closed(edited_toy, toy):
    folder = edited_toy(("[policies]", "[specifications.other]\nset = { damage = 1 }\n\n[policies]"))
    with io.StringIO(toy.table.to_csv()) as file:
        study = bm.load(folder, data=file)
    study.check_specifications()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda study: study.fit(level="high"), "level is 'high'"),
        (lambda study: study.fit(seed=1.5), "seed is 1.5"),
        (lambda study: study.fit(out=3), "a path is needed"),
        (lambda study: study.fit(draws=10**9), "draws: .* 1000000,"),
        (lambda study: study.fit(chains=200, draws=10**6), "200 chains of 1000060 transitions are above the limit"),
        (lambda study: study.calibrate(10**9), "replications is 1000000000. Give a whole number from 1 to 100000"),
    ],
)
def test_a_bad_or_boundless_job_is_refused_at_once(toy, call, message):
    with pytest.raises(bm.InputError, match=message):
        call(toy)


def test_pointwise_terms_that_would_not_fit_in_memory_are_refused_before_sampling(toy, monkeypatch):
    monkeypatch.setattr("bayesmerge.runs.fit.MAX_POINTWISE_BYTES", 1000)
    with pytest.raises(bm.InputError, match=r"60 draws of 40 log-likelihood terms would need"):
        toy.fit(**SHORT)


def test_results_can_be_pickled(toy):
    solved, estimate = toy.solve("taxed"), toy.estimate()
    assert pickle.loads(pickle.dumps(solved)).deviation_gain() == solved.deviation_gain()
    assert pickle.loads(pickle.dumps(estimate)).estimates == estimate.estimates


def scribble(fit):
    """A caller may do as they like with what they are handed."""
    idata = fit.idata
    idata["posterior"]["demand"].values[:] = 0
    idata["posterior"].attrs["mine"] = None
    idata["sample_stats"]["diverging"].values[:] = True
    fit.run.clear()
    fit.estimate.estimates.clear()
    fit.warnings.append("mine")
    draws = fit.draws
    draws.iloc[:] = 0


def random_call(rng):
    name, other, number = rng.choice(NAMES), rng.choice(NAMES), rng.choice(NUMBERS)
    entry = rng.choice(
        [{"tax": number}, {"set": {"damage": number}}, {"description": other}, {"against": other}, {"tax": 1}, number]
    )
    path = rng.choice(["~/a", "b.nc", "é f/g", "", "nul\0", "n" * 300, 3, None])
    calls = {
        "welfare": lambda fit: fit.welfare({name: entry}, progress=False),
        "welfare of two": lambda fit: fit.welfare({other: {"tax": np.int64(2)}, name: entry}, progress=False),
        "welfare of a number": lambda fit: fit.welfare(number, progress=False),
        "welfare on cores": lambda fit: fit.welfare({name: {}}, cores=number, progress=False),
        "compare": lambda fit: fit.compare(number),
        "summary": lambda fit: fit.welfare().summary(number),
        "diagnose": lambda fit: fit.diagnose(search_draws=rng.choice([np.int64(1), 0.5, 10**9, None]), progress=False),
        "export": lambda fit: fit.export(path + rng.choice([".tex", ".xlsx", ""]) if isinstance(path, str) else path),
        "scribble": scribble,
    }
    (kind,) = rng.choices(list(calls), [8, 4, 1, 1, 1, 1, 0.3, 2, 1])
    return kind, calls[kind]


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 8))])
def test_after_any_calls_a_fit_saves_and_opens_the_same(saved, toy, home, seed):
    rng, fit = random.Random(seed), bm.open_fit(saved, toy)
    before, refused = state(fit), 0
    for _ in range(30):
        kind, call = random_call(rng)
        try:
            call(fit)
        except bm.InputError:
            refused += 1
            assert state(fit) == before, kind
        else:
            before, earlier = state(fit), before
            assert before[0] == earlier[0] and earlier[2].items() <= before[2].items(), kind
    assert refused and len(before[2]) > 4
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        assert state(bm.open_fit(fit.save("~/end"))) == before

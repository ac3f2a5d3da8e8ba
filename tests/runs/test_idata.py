"""`fit.idata` does what ArviZ's users expect, on either of its lines."""

import pickle
import shutil
import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import bayesmerge as bm
from bayesmerge.inference.arviz_compat import pareto_smooth

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)
    import arviz as az

pytestmark = pytest.mark.filterwarnings("ignore::bayesmerge.FitWarning")

# The toy's readings, 30 heads and 10 tails stored as two counts, a masked cell, and a term that no parameter moves.
COUNTED = """
        heads = jax.nn.sigmoid(parameters["cost"] - 1)
        sites["tosses"] = Site(Bernoulli(heads), jnp.array([[1, 0, 0]]), jnp.array([[30.0, 10.0, 0.0]]))
        sites["fixed"] = Site(Normal(0.0, 1.0), 0.5)
        return Evidence("""


@pytest.fixture(scope="module")
def counted(toy_path, tmp_path_factory):
    folder = shutil.copytree(toy_path, tmp_path_factory.mktemp("counted") / "study")
    source = (folder / "cournot_game.py").read_text().replace("import Normal", "import Bernoulli, Normal")
    (folder / "cournot_game.py").write_text(source.replace("\n        return Evidence(", COUNTED))
    return bm.load(folder).fit(quick=True, draws=300, mode_starts=0, progress=False)


def figures(loo):
    return (loo.elpd_loo, loo.se, loo.p_loo) if az.__version__.startswith("0.") else (loo.elpd, loo.se, loo.p)


def test_loo_and_compare_agree_with_diagnose(counted):
    own = counted.diagnose(search_draws=1, progress=False)["predictive"]["loo"]
    loo = az.loo(counted.idata, pointwise=True)
    assert own["observations"] == loo.pareto_k.size == 20 + 20 + 40 + 1
    assert figures(loo) == pytest.approx((own["elpd"], own["standard_error"], own["effective_parameters"]), abs=0.05)
    assert loo.pareto_k.max() < 0.7
    unrounded = {} if az.__version__.startswith("0.") else {"round_to": "none"}
    table = az.compare({"one": counted.idata, "other": counted.idata}, **unrounded)
    assert table.filter(regex="^elpd(_loo)?$").to_numpy() == pytest.approx(own["elpd"], abs=0.05)


def test_thinning_spells_out_only_the_draws_that_are_kept(counted, monkeypatch):
    whole = counted.idata["log_likelihood"]["observations"].values
    monkeypatch.setattr("bayesmerge.runs.idata._SMALL", 0)
    thinned = counted.idata.sel(draw=slice(None, None, 4))
    np.testing.assert_array_equal(thinned["log_likelihood"]["observations"], whole[:, ::4])
    assert az.loo(thinned, pointwise=True).pareto_k.size == 81


def test_each_site_is_still_there_by_name_with_an_entry_an_observation(counted):
    idata = counted.idata
    heads = 1 / (1 + np.exp(1 - idata["posterior"]["cost"].values[..., None]))
    tosses = idata["observed_data"]["tosses"].values
    assert tosses.tolist() == [1] * 30 + [0] * 10
    np.testing.assert_allclose(idata["log_likelihood"]["tosses"], stats.bernoulli.logpmf(tosses, heads))
    assert az.loo(idata, var_name="tosses", pointwise=True).pareto_k.size == 40


def test_predictions_follow_the_model_and_can_be_plotted(counted):
    idata = counted.idata
    predicted = idata["posterior_predictive"]
    cost = idata["posterior"]["cost"].sel(draw=predicted["draw"]).values[..., None]
    assert stats.kstest((predicted["cost_read"].values - cost).ravel(), "norm").pvalue > 0.001
    heads = 1 / (1 + np.exp(1 - cost[..., 0]))
    surprise = (predicted["tosses"].values.sum(-1) - 40 * heads) / np.sqrt(40 * heads * (1 - heads))
    assert abs(surprise.mean()) < 0.25 and 0.8 < surprise.std() < 1.2  # Repeats are drawn independently.
    if az.__version__.startswith("0."):
        az.plot_ppc(idata, var_names=["cost_read", "tosses"], num_pp_samples=3)
    else:
        az.plot_ppc_dist(idata, var_names=["cost_read"], num_samples=3, backend="matplotlib")
    plt.close("all")


def test_idata_can_be_written_and_pickled(counted, tmp_path):
    counted.idata.to_netcdf(str(tmp_path / "idata.nc"))
    for copy in (az.from_netcdf(str(tmp_path / "idata.nc")), pickle.loads(pickle.dumps(counted.idata))):
        assert figures(az.loo(copy)) == pytest.approx(figures(az.loo(counted.idata)))
        assert copy["posterior_predictive"]["tosses"].shape == (2, 100, 40)


def test_terms_that_a_reference_fit_left_out_are_computed_when_read(counted):
    groups = {name: group for name, group in counted._saved.groups.items() if name != "log_likelihood"}
    bare = bm.Fit(replace(counted._saved, groups=groups), counted._study)
    terms = [fit.idata["log_likelihood"]["observations"] for fit in (bare, counted)]
    np.testing.assert_allclose(*terms, atol=1e-9)


def test_without_the_users_game_nothing_is_predicted(counted, tmp_path):
    idata = bm.open_fit(counted.save(tmp_path)).idata
    assert hasattr(idata, "log_likelihood") and not hasattr(idata, "posterior_predictive")


@pytest.mark.parametrize("log_weights", [np.minimum(np.linspace(-1, 1, 400), 0), np.linspace(0, 1, 20)])
def test_a_tail_that_cannot_be_fitted_gives_the_raw_weights_and_an_infinite_k(log_weights):
    weights, shape = pareto_smooth(log_weights)
    np.testing.assert_allclose(weights, np.exp(log_weights) / np.exp(log_weights).sum())
    assert shape == np.inf

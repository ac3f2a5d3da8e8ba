"""From a panel to first steps, the likelihood and moments; and what is refused."""

import jax
import numpy as np
import pandas as pd
import pytest

import bayesmerge as bm
from bayesmerge.errors import InputError, InputWarning
from bayesmerge.games.investment import MergerPolicy, first_steps, screens
from bayesmerge.games.investment.model import expected_estimates
from bayesmerge.games.investment.paper import steel
from bayesmerge.games.investment.policies import industry_under
from bayesmerge.inference.posterior import Likelihood, log_likelihood_and_gradient

TRUTH = steel.PUBLISHED


@pytest.fixture(scope="module")
def study():
    return bm.load("steel")


def exact_panel(firms, years):
    """Shares that follow from known costs and known demand, with no error in either."""
    rng, substitution = np.random.default_rng(0), 1.5
    capital = np.exp(np.cumsum(rng.normal(0.08, 0.03, (years, firms)), axis=0)) * np.linspace(0.8, 0.5, firms)
    costs, shifter = np.exp(0.002 * np.arange(firms)) * capital**-0.05, rng.normal(0, 0.1, (years, 1))
    price = np.exp(shifter)
    ratio = np.exp(0.2) * price**-substitution
    spending = price * ratio / (price * ratio + 1)
    elasticity = substitution + (1 - substitution) * spending
    shares = elasticity * (1 - costs * (firms - 1 / elasticity) / costs.sum(axis=1, keepdims=True))
    output = 6000 * spending / price
    columns = {
        "year": 2000 + np.arange(years)[:, None],
        "firm": np.array(list("ABCDEFGH"[:firms])),
        "capital": capital,
        "output": shares * output,
        "price": price,
        "fringe_price": 1.0,
        "fringe_output": output / ratio,
        "instrument1": shifter,
    }
    return pd.DataFrame({name: np.broadcast_to(values, capital.shape).ravel() for name, values in columns.items()})


def proposed(tmp_path, table, **settings):
    """A user's study of a merger between C and E that has not happened."""
    table.to_csv(tmp_path / "panel.csv", index=False)
    options = {"merging": ["C", "E"], "final_year": 2016, "capital_unit": 1000} | settings
    (tmp_path / "model.toml").write_text(
        'game = "investment"\nbaseline = "apart"\n[tables]\nmain = "panel.csv"\n[settings]\n'
        + "".join(f"{name} = {value!r}\n" for name, value in options.items())
        + "[parameters]\n"
        + "".join(f"{name} = {value}\n" for name, value in TRUTH.items())
        + "[policies.apart]\n[policies.merger]\nmerger = true\n"
    )
    return tmp_path


def test_first_steps_recover_known_demand_and_costs(tmp_path):
    steps = first_steps(bm.load(proposed(tmp_path, exact_panel(8, 12))).data)
    np.testing.assert_allclose(steps.demand.coefficients, [1.5, 0.2])
    costs = steps.costs.coefficients
    assert costs["scale_economy"] == pytest.approx(0.05)
    assert costs["firm E"] - costs["firm C"] == pytest.approx(0.004)


def test_any_pair_can_merge_and_the_future_follows_the_growth_rates(tmp_path):
    table = exact_panel(8, 12)
    panel = bm.load(proposed(tmp_path, table, demand_growth=0.02, cost_growth=-0.01)).data
    values, last = TRUTH | {"substitution": 1.5, "scale_economy": 0.05}, table[table.year == 2011].set_index("firm")
    apart, merged = (industry_under(values, panel, MergerPolicy(merger=merger)) for merger in (False, True))
    outputs = jax.jit(lambda each: each.market(each.capital[:, None]).value.outputs)(apart)
    np.testing.assert_allclose(outputs[:, 0], last.output[panel.competitors(False)])
    np.testing.assert_allclose(merged.capital[0], last.capital[["C", "E"]].sum())
    np.testing.assert_allclose(
        merged.firm_costs[0], np.average(apart.firm_costs[:2], weights=apart.capital[:2]) - 0.192
    )
    np.testing.assert_allclose(merged.demand.output, last.output.sum() * 1.02 ** np.arange(6))
    np.testing.assert_allclose(np.exp(np.diff(merged.year_costs)), 0.99)


def test_the_estimates_are_expected_at_themselves_and_less_elastic_demand_implies_a_larger_gain(study):
    estimates = study.data.estimates
    at_estimates = dict(zip(("substitution", "scale_economy", "efficiency_gain"), estimates.values, strict=True))
    np.testing.assert_allclose(expected_estimates(at_estimates, study.data, estimates), estimates.values)
    assert expected_estimates(at_estimates | {"substitution": 0.6}, study.data, estimates)[2] < estimates.values[2]


def test_the_likelihoods_gradient_equals_finite_differences_and_far_values_fail(study):
    likelihood = jax.device_put(Likelihood(study.game, tuple(TRUTH), {}, study.data, MergerPolicy(merger=True)))
    theta = np.array(list(TRUTH.values()))

    def value(point):
        return log_likelihood_and_gradient(likelihood, point)[0]

    differences = [(value(theta + step) - value(theta - step)) / 2e-6 for step in 1e-6 * np.eye(len(theta))]
    assert np.isfinite(differences).all()
    np.testing.assert_allclose(log_likelihood_and_gradient(likelihood, theta)[1], differences, rtol=1e-5, atol=1e-4)
    assert np.isnan(value(theta * np.r_[10, 0.1, np.ones(5)]))


@pytest.mark.slow
def test_gmm_recovers_the_investment_costs(study):
    estimate = study.estimate()
    table = estimate.table(0.999)
    assert estimate.converged and estimate.method == "gmm"
    for name in ("investment_price", "adjustment_cost"):
        assert 0 < table.lower[name] < TRUTH[name] < table.upper[name]


def test_the_data_moments_are_the_papers(study):
    table = (
        study.table.astype({"year": int}).query("year >= 1970").pivot(index="year", columns="firm", values="capital")
    )
    invested = table.diff().shift(-1)[:-1]
    expected = [
        (invested / table[:-1]).to_numpy().mean(),
        invested.NSC.mean(),
        invested.drop(columns="NSC").to_numpy().mean(),
    ]
    np.testing.assert_allclose(study.game.data_moments(study.data, np.random.default_rng(0)).values[:3], expected)


def cell(table, firm, year, column, value):
    table = table.copy()
    table.loc[(table.firm == firm) & (table.year.astype(int) == year), column] = value
    return table


def without(table, firm, years):
    return table[~((table.firm == firm) & table.year.astype(int).isin(years))]


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda t: cell(t, "Kobe", 1975, "capital", 0.0), {}, r"row \d+, column 'capital'.*Kobe.*1975.*positive"),
        (lambda t: cell(t, "NKK", 1961, "capital", -1.0), {}, "NKK has capital -1"),
        (lambda t: without(t, "Kobe", [1975]), {}, r"row \d+.*Kobe has a gap in its years before 1976"),
        (lambda t: cell(t, "Sumitomo", 1975, "price", 1.0), {}, "rows of 1975 differ"),
        (lambda t: without(t, "Kobe", [1989, 1990]), {}, "enters or leaves in 1989"),
        (lambda t: without(t, "Fuji", [1969]), {}, "Yawata ends in 1969 and Fuji in 1968"),
        (lambda t: t[t.year.astype(int) <= 1970], {"final_year": 1990}, "shows no investment"),
        (lambda t: t[t.firm.isin(["Yawata", "Fuji", "NSC"])], {}, "no rival"),
        (lambda t: t.drop(columns=["instrument1", "instrument2"]), {}, "first_steps = false"),
        (None, {"merging": ["Yawata", "Fugi"]}, "Did you mean 'Fuji'"),
        (None, {"merging": ["Fuji", "Fuji"]}, "cannot merge with itself"),
        (None, {"merging": ["NKK", "Kobe"], "remedy": {}}, "Set final_year to 1992"),
        (None, {"merging": ["NKK", "Kobe"], "merger_year": 1980}, "only proposed"),
        (lambda t: t.assign(instrument2=2 * t.instrument1), {}, "collinear: instrument1, instrument2\\."),
        (lambda t: t.assign(instrument2=1.0), {}, "collinear: instrument2, the constant\\."),
        (None, {"firms_may_quit": True, "solver": "grid"}, "cannot follow a firm that quits"),
        (None, {"merger_year": 1975}, "must be 1970"),
        (None, {"remedy": {"Kobe": 0.5}}, "more capital than it has"),
        (None, {"grid_level": 4, "final_year": 2500}, "limit is 200"),
        (None, {"policies.merger.divest": {"Kobe": 0.7, "NKK": 0.5}}, "120%.*not smaller than the firm"),
        (None, {"policies.merger.divest": {"Kobe": -0.1}}, "fraction from 0 to 1"),
        (None, {"policies.merger.divest": {"Yawata": 0.1}}, "unknown buyer"),
        (None, {"policies.no_merger.efficiency": 0.5}, "Add merger = true"),
    ],
)
def test_bad_input_is_refused_with_its_place_and_cause(study, change, settings, message):
    with pytest.raises(InputError, match=message):
        bm.load("steel", data=change(study.table) if change else None, set=settings)


@pytest.mark.parametrize(("firm", "message"), [("Kobe", "Kobe starts in 1961"), ("Fuji", "Fuji starts in 1961")])
def test_a_missing_first_row_is_warned_of(study, firm, message):
    with pytest.warns(InputWarning, match=message):
        bm.load("steel", data=without(study.table, firm, [1960]))


def test_too_many_firms_are_refused_with_the_memory_needed(tmp_path):
    with pytest.raises(InputError, match=r"GB.*Lower grid_level"):
        bm.load(proposed(tmp_path, exact_panel(8, 12), grid_level=4))


@pytest.mark.slow
def test_a_proposed_merger_among_eight_firms_is_simulated_estimated_and_judged(tmp_path):
    folder = proposed(tmp_path, exact_panel(8, 12), grid_level=2)
    truth = {"substitution": 1.5, "scale_economy": 0.05, "investment_noise": 0.02}
    priors = {f"{name}.prior": "LogNormal(-0.5, 1)" for name in ("investment_price", "adjustment_cost")}
    drawn = bm.load(folder, set=truth).simulate(0)
    study = bm.load(folder, data=drawn, set=truth | priors | {"first_steps": False})
    table = study.estimate("gmm").table(0.999)
    assert all(table.lower[name] < TRUTH[name] < table.upper[name] for name in table.index)
    figures = screens(study.values | {"efficiency_gain": 0.0}, study.data)
    short_of_the_screen = figures.filter(like="Nocke").item() > figures.filter(like="cost saving, scale").item()
    assert short_of_the_screen == (figures["Model: change in consumer surplus, short run"] < 0)


@pytest.mark.slow
def test_the_bundled_panel_is_what_its_generator_draws(study):
    drawn = steel.simulated_panel(np.random.default_rng(0)).sort_values(["year", "firm"])
    np.testing.assert_allclose(study.table[["capital", "output"]], drawn[["capital", "output"]], rtol=1e-4)


def test_one_year_has_no_likelihood_but_that_of_its_moments():
    with pytest.raises(bm.InputError, match='Set likelihood = "moments"'):
        bm.load("steel/moments", set={"likelihood": "full"}).fit(progress=False)

import jax
import numpy as np
import pandas as pd
import pytest
from jax.test_util import check_grads
from scipy import integrate, stats

import bayesmerge as bm
from bayesmerge.errors import InputError
from bayesmerge.games.lifecycle import EntryPolicy, LifecycleSettings, model
from bayesmerge.games.lifecycle.compiled import life_at
from bayesmerge.games.lifecycle.economy import entry_cost_path
from bayesmerge.games.protocol import Evidence
from bayesmerge.inference.posterior import log_likelihood_and_gradient
from bayesmerge.markets.noisy_cournot import expected_shares, normal_threshold


@pytest.fixture(scope="module")
def study():
    return bm.load("sram")


def life_of(study, policy=None, **changes):
    values, policy = study.values | changes, policy or EntryPolicy()
    return life_at(study.game.settings, values, policy, study.game.equilibrium(values, study.data, policy).value)[1]


def under(study, **options):
    policy, values = EntryPolicy(**options), study._resolved.values
    result = study.game.evaluate(values, study.data, policy, study.game.anchor(values, study.data, policy))
    assert result.converged
    return jax.device_get(result)


def log_likelihood(study, life):
    sites = model.sites(study.game.settings, study.values, study.data, life)
    return {name: float(terms.sum()) for name, terms in Evidence(sites, True).pointwise().items()}


@pytest.mark.parametrize("margin", [-0.1, 0.0, 0.2])
def test_expected_shares_are_integrals_over_the_cost_shock(margin):
    moments = [
        integrate.quad(lambda e, k=k: (3 * (margin + 0.1 * e)) ** k * stats.norm.pdf(e), -margin / 0.1, 12)[0]
        for k in (1, 2)
    ]
    np.testing.assert_allclose(expected_shares(np.array(margin), np.array(0.1), 3.0), moments)


def test_the_normal_probability_is_right_far_into_the_tail():
    z = np.linspace(-37, 9, 461)
    np.testing.assert_allclose(jax.jit(normal_threshold)(z).probability, stats.norm.cdf(z), rtol=1e-12)


def test_the_derivatives_of_expected_shares_match_finite_differences():
    check_grads(jax.jit(expected_shares), (0.03, 0.1, 3.0), order=1, eps=1e-6)


def test_the_herfindahl_index_is_one_for_a_monopoly_and_one_over_the_count_for_equal_firms(study):
    np.testing.assert_allclose(under(study, protection_quarters=120.0).paths["hhi"], 1)
    equal = study.solve(spillover=1.0, cost_shock=1e-4, entry_cost=0.005).paths
    np.testing.assert_allclose(equal["hhi"], 1 / equal["n_firms"], rtol=2e-3)


def test_a_protected_pioneer_charges_the_monopoly_markup(study):
    life = life_of(study, EntryPolicy(protection_quarters=120.0))
    np.testing.assert_allclose(life.industry.price / life.production.cost[:, 0], 3.345 / 2.345, rtol=1e-7)


def test_equal_firms_charge_the_cournot_markup(study):
    life = life_of(study, spillover=1.0, cost_shock=1e-4, entry_cost=0.005)
    np.testing.assert_allclose(1 - life.industry.cost / life.industry.price, 1 / 3.345 / life.firms.sum(1), rtol=1e-6)


def test_the_point_values_track_the_real_firm_counts(study):
    gaps = study.solve().paths["n_firms"].loc[:2003].to_numpy() - study.table["n_firms"]
    assert np.sqrt(np.mean(gaps**2)) < 2.5


def test_firms_shares_and_surplus_add_up_at_prior_draws(study):
    for draw in study._resolved.posterior().priors.sample(0, 10):
        changes = dict(zip(study._resolved.free, draw, strict=True))
        result, life = study.solve("tax_25", **changes), life_of(study, study.policies["tax_25"], **changes)
        paths, outcomes = result.paths, result.outcomes
        np.testing.assert_allclose(paths["n_firms"], (paths["entries"] - paths["exits"]).cumsum())
        np.testing.assert_allclose(np.sum(life.firms * life.production.share, axis=1), 1, atol=1e-8)
        # What firms get, summed forwards over the industry, is what the Bellman equations promise them at launch.
        score, shock = life.turnover.entry_score[0], changes["entry_shock"] * changes["entry_cost"]
        outsider = life.turnover.waiting[0] + shock * (score * stats.norm.cdf(score) + stats.norm.pdf(score))
        promised = life.turnover.operating[0, 0] - paths["entry_cost"].iloc[0] + 64 * outsider
        assert outcomes["producer_surplus"] - outcomes["tax_revenue"] == pytest.approx(promised)


@pytest.mark.parametrize("policy", ["free_entry", "protect_14", "subsidy_25_no_learning"])
def test_no_firm_gains_by_deviating(study, policy):
    anchor = study.game.anchor(study.values, study.data, study.policies[policy])
    solution = bm.games.Solution(anchor.unknowns, 0.0, True)
    assert study.game.deviation_gain(study.values, study.data, study.policies[policy], solution) < 1e-10
    wrong = solution._replace(value=solution.value + 0.02)
    assert study.game.deviation_gain(study.values, study.data, study.policies[policy], wrong) > 1e-4


def test_each_quarter_of_protection_costs_consumers_more(study):
    surplus = [under(study, protection_quarters=q).outcomes["consumer_surplus"] for q in np.arange(10.0)]
    assert surplus[0] == study.solve().outcomes["consumer_surplus"]
    assert np.all(np.diff(surplus) < 0)


def test_nobody_else_enters_during_protection(study):
    entries = under(study, protection_quarters=9.0).paths["entries"]
    assert entries[:2].tolist() == [1, 0]
    assert entries[2] > 0


def test_a_tax_acts_like_a_dearer_plant_but_is_not_a_cost(study):
    taxed, values = study.solve("tax_25").outcomes, study.values
    same_shocks = {name: values[name] / 1.25 for name in ("entry_shock", "scrap_value", "exit_shock")}
    dearer = study.solve(entry_cost=1.25 * values["entry_cost"], **same_shocks).outcomes
    assert taxed["entrants"] == pytest.approx(dearer["entrants"])
    assert taxed["total_surplus"] == pytest.approx(dearer["total_surplus"] + taxed["tax_revenue"])
    assert taxed["entrants"] < study.solve().outcomes["entrants"] < study.solve("subsidy_25").outcomes["entrants"]


def test_the_constant_cost_world_is_the_one_with_no_decline(study):
    assert study.solve("protect_8_constant_cost").outcomes == pytest.approx(
        study.solve("protect_8", entry_cost_decline=0).outcomes
    )


def test_without_learning_no_policy_moves_costs(study):
    free, protected = (life_of(study, EntryPolicy(protection_quarters=q, learning=False)) for q in (0.0, 24.0))
    np.testing.assert_allclose(protected.production.cost[:, 0], free.production.cost[:, 9])


def test_two_slopes_give_the_entry_costs_of_table_6():
    table_6 = {
        "entry_cost": 1.841e9,
        "entry_cost_decline": 5.019e7 / 1.841e9,
        "entry_cost_late_decline": 3.596e7 / 1.841e9,
    }
    path = entry_cost_path(LifecycleSettings(entry_cost_slopes=2), table_6, EntryPolicy())
    assert path[0] == pytest.approx(1.841e9 - 1.5 * 5.019e7)
    np.testing.assert_allclose(path[8:], 1.841e9 - 15 * (5.019e7 + 3.596e7))


@pytest.mark.parametrize("changes", [{}, {"entry_shock": 0.02, "cost_shock": 0.01}], ids=["mode", "narrow shocks"])
def test_the_gradient_matches_finite_differences(study, changes):
    resolved = bm.load("sram", set=changes)._resolved
    theta, likelihood = resolved.start, resolved.likelihood().anchored(resolved.start)
    steps = 1e-4 * np.diag(np.abs(theta))
    ahead, behind = ([log_likelihood_and_gradient(likelihood, theta + side * s)[0] for s in steps] for side in (1, -1))
    gradient = log_likelihood_and_gradient(likelihood, theta)[1]
    np.testing.assert_allclose(steps @ gradient, np.subtract(ahead, behind) / 2, rtol=1e-3, atol=1e-7, equal_nan=False)


def test_the_break_even_entry_cost_is_where_protection_adds_up_to_nothing(study):
    draws = {name: np.full(2, value) for name, value in study.values.items()}
    found = study.game.exhibits(study.values, study.data, draws, study._resolved.scenarios)
    held, solved = found["Protection and the size of entry costs"].panels[0].lines
    free, protected = study.solve(), study.solve("protect_24")
    paid = [0.9 ** np.arange(30) @ (r.paths["entries"] * r.paths["entry_cost"]) for r in (free, protected)]
    multiple = 1 + (free.outcomes["total_surplus"] - protected.outcomes["total_surplus"]) / (paid[0] - paid[1])
    assert np.interp(0, held.y, held.x) == pytest.approx(multiple)
    assert f"more than {multiple:.2g} (" in found["Where protection breaks even"]
    dearer = [study.solve(p, entry_cost=2 * 0.0356).outcomes["total_surplus"] for p in ("protect_24", "free_entry")]
    assert np.interp(2, solved.x, solved.y) == pytest.approx(100 * (dearer[0] / dearer[1] - 1))
    assert f"{free.outcomes['producer_surplus_without_shocks']:.2g} (" in found["Producer surplus and the shocks"]


def test_prices_give_surplus_a_scale_and_may_have_gaps(study):
    life = life_of(study)
    price = np.where(np.arange(22) % 2, np.nan, 3 * life.industry.price[:22])
    priced = bm.load("sram", study.table.assign(price=price))
    assert log_likelihood(priced, life)["log_price"] == pytest.approx(11 * stats.norm.logpdf(0, scale=0.1))
    solution = bm.games.Solution(study.game.anchor(study.values, study.data, EntryPolicy()).unknowns, 0.0, True)
    dollars = priced.game.outcomes(priced.values, priced.data, EntryPolicy(), solution)["total_surplus"]
    assert dollars == pytest.approx(3 * 250_000 * study.solve().outcomes["total_surplus"])


def test_simulated_counts_average_to_the_equilibrium(study):
    firms = np.mean([study.simulate(seed)["n_firms"] for seed in range(100)], axis=0)
    np.testing.assert_allclose(firms, study.solve().paths["n_firms"].iloc[:22], atol=1.5)


def test_a_panels_output_is_multivariate_normal_whatever_the_firms_are_called(study):
    life, rows = life_of(study), [(0, "a", 40), (0, "b", 70), (1, "a", 900), (1, "b", 500), (1, "c", 20), (2, "c", 9e4)]
    table = pd.DataFrame(rows, columns=["year", "firm", "q"]).eval("year = year + 1982")
    terms, renamed = (
        log_likelihood(bm.load("sram", table.replace({"firm": names})), life) for names in ({}, {"a": "z", "c": "A"})
    )
    assert terms == pytest.approx(renamed)
    year, cohort = table["year"].to_numpy() - 1982, [1, 1, 1, 1, 2, 2]
    mean = np.log(250_000 * life.industry.output[year] * life.production.share[year, cohort]) - 0.3**2 / 2
    normal = stats.multivariate_normal(mean, 0.29**2 * (year[:, None] == year) + 0.3**2 * np.eye(6))
    jacobian = np.log([2, 3, 1]).sum() / 2  # The site is a year's mean, not its sum over the root of the count.
    assert terms["log_output"] + terms["firm_output"] - jacobian == pytest.approx(normal.logpdf(np.log(table["q"])))
    stay = life.turnover.stay
    assert terms["exits"] == pytest.approx(np.log(stay[1, 1] ** 2 * (1 - stay[2, 1]) ** 2 * stay[2, 2]))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda t: t.assign(entries=t["entries"] + (t["year"] == 1990)),
            r"row \d+.*34 firms .* 3 entries - 5 exits = 32, but 1990",
        ),
        (lambda t: t.iloc[2:], "1984 is the first year"),
        (lambda t: t.query("year != 1990"), "the year before 1991 is missing"),
        (lambda t: t.drop(columns="exits"), "'exits' is missing"),
        (lambda t: t.assign(q_mean=t["q_mean"] * (t["year"] != 1999)), "output in 1999 must be above zero"),
        (lambda t: t.assign(q_mean=1000 * t["q_mean"]), "output_scale=3e"),
        (lambda t: t.assign(price=-1.0), "price in 1982 must be above zero"),
        (
            lambda t: t.assign(entries=t["entries"] + 1, n_firms=t["n_firms"] + np.arange(1, 23)),
            "Raise the setting `pool`",
        ),
        (lambda t: pd.DataFrame({"year": [1982, 1983, 1984], "firm": list("aba"), "q": 1e5}), "firm a returns in 1984"),
    ],
)
def test_an_impossible_history_is_refused_with_its_place(study, edit, message):
    with pytest.raises(InputError, match=message):
        bm.load("sram", edit(study.table))


def test_entry_during_observed_protection_is_refused():
    with pytest.raises(InputError, match="1982 has several firms"):
        bm.load("sram", set={"observed_policy": "protect_8"})


@pytest.mark.slow
def test_every_published_cell_but_the_dollar_figure_is_computed():
    assert bm.load("sram").replicate().query("status == 'not computed'")["cell"].tolist() == ["entry cost"]


def test_a_bent_ridge_in_a_simulated_table_still_gives_every_likelihood_ratio_interval(study):
    estimate = bm.load("sram", data=study.simulate(seed=1)).estimate(progress=False)
    assert set(estimate.likelihood_ratio) == set(estimate.estimates)
    low, high = estimate.likelihood_ratio["entry_cost"]
    assert 0 < low < study.values["entry_cost"] < high


def test_a_hasty_solve_agrees_where_it_succeeds_but_gives_up_on_a_hard_game(study):
    resolved = study._resolved
    patient = resolved.likelihood().anchored(resolved.start)
    near = 1.05 * resolved.start
    hard = np.where(np.isin(resolved.free, ["entry_shock", "exit_shock"]), 0.02, 1) * resolved.start
    assert patient.hasty().evaluate(near).value == patient.evaluate(near).value
    assert np.isnan(patient.hasty().evaluate(hard).value)
    assert np.isfinite(patient.evaluate(hard).value)


@pytest.mark.slow
def test_the_real_table_gives_a_healthy_fit(study):
    assert study.fit(seed=1, likelihood_ratio=False, progress=False).healthy


@pytest.mark.parametrize("change", [{"elasticity": 1}, {"spillover": 0}, {"exit_shock": 0}])
def test_a_value_on_its_bound_is_refused_by_name(study, change):
    with pytest.raises(bm.InputError, match=next(iter(change))):
        study.solve(**change)


def test_a_panel_without_a_lasting_firm_is_pointed_out():
    with pytest.warns(bm.InputWarning, match="no firm produces in every year"):
        bm.load("sram", pd.DataFrame({"year": [1982, 1983, 1984], "firm": ["a", "b", "b"], "q": 1e5}))

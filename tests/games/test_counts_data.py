import numpy as np
import pytest

import bayesmerge as bm


@pytest.fixture(scope="module")
def panel():
    return bm.load("theaters").table.head(300)


def effects(study):
    return [name for name in study.values if name.startswith("effect_")]


def by_market(panel, values):
    return np.resize(values, 30).repeat(10)[: len(panel)]


def test_any_covariates_or_none_need_no_change_to_the_study(panel):
    bare = panel.drop(columns=["income", "region"])
    assert effects(bm.load("theaters", bare)) == []
    rain = by_market(panel, np.arange(30) * 100.0)
    own = bare.assign(**{"Rain (mm)": rain, "coast": by_market(panel, [0, 1]), "Kind": by_market(panel, list("aabca"))})
    study = bm.load("theaters", own, {"effect_coast": 0.5, "effect_kind_b.prior": "Normal(0, 3)"})
    assert effects(study) == ["effect_rain_mm", "effect_coast", "effect_kind_b", "effect_kind_c"]
    assert (study.values["effect_coast"], study.parameters.loc["effect_kind_b", "prior"]) == (0.5, "Normal(0, 3)")
    assert study.data.design[:, 0].std(ddof=1) == pytest.approx(1)
    assert effects(bm.load("theaters", own, {"covariates": ["Rain (mm)"]})) == ["effect_rain_mm"]


@pytest.mark.parametrize(
    ("changes", "levels"), [({"max_firms": 1}, 1), ({"max_firms": 40}, 4), ({"profit_levels": 6}, 6)]
)
def test_the_profit_levels_follow_the_cap(panel, changes, levels):
    study = bm.load("theaters", panel.assign(firms=panel["firms"].clip(upper=1)), changes)
    assert [name for name in study.values if "profit" in name] == [f"profit_{n + 1}" for n in range(levels)]


def test_only_consecutive_years_are_moves(panel):
    data = bm.load("theaters", panel.drop(index=[0, 14, 27, 28, 29])).data
    assert data.follows.sum(axis=1)[:4].tolist() == [8, 7, 6, 9]
    assert data.size_move_counts.sum() == data.follows.sum()
    assert data.firms[2, -1] == panel.loc[26, "firms"]


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda t: t.assign(firms=t["firms"].mask(t.index == 12, 14)), {}, "14 firms in market 2 .* at least 14"),
        (lambda t: t.assign(population=t["population"].mask(t.index == 3, 0)), {}, "row 4, column 'population'"),
        (lambda t: t.assign(a=t["income"], b=3 - 2 * t["income"]), {}, "'b' is collinear with 'a'"),
        (lambda t: t.assign(west=t["region"].eq("pacific") * 1), {}, "'west' is collinear with 'region_pacific'"),
        (lambda t: t.assign(one=7), {}, "'one' is collinear with the constant"),
        (lambda t: t.assign(income=t["income"].mask(t.index == 10)), {}, "row 11, column 'income': .* missing"),
        (lambda t: t.assign(income=t["income"].astype(object).mask(t.index == 10, "x")), {}, "row 11.* text in"),
        (lambda t: t[t["year"] % 5 == 0], {}, "two consecutive years"),
        (lambda t: t, {"covariates": ["incme"]}, "Did you mean 'income'"),
        (lambda t: t, {"effect_incme": 1}, "Did you mean 'effect_income'"),
        (lambda t: t, {"max_firms": 10**6}, "max_firms.* 200"),
        (lambda t: t, {"cost_shock": 0}, "cost_shock is 0"),
        (lambda t: t.assign(firms=t["year"] - 2000), {"observed_policy": "two_licences"}, "row 4.* grew to 3"),
        (lambda t: t, {"market_effect": True, "observed_policy": "entry_tax"}, "must have no options"),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(panel, change, settings, message):
    with pytest.raises(bm.InputError, match=message):
        bm.load("theaters", change(panel), settings)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(income=-t["income"]), "no logarithm, so it is used as it is"),
        (lambda t: t.assign(town="Town " + t["market"]), "'town' names the markets"),
        (lambda t: t.assign(income=t["income"] + t["year"]), "'income' changes within a market"),
        (lambda t: t.assign(population=t["population"] / 1000), "Set population_unit near"),
        (lambda t: t.assign(population=t.groupby("market")["population"].transform("first")), "never changes"),
        (lambda t: t.assign(population=t["population"] * by_market(t, [1, 1, 1e4])), "Set size_points to"),
    ],
)
def test_a_doubtful_reading_is_warned_of(panel, change, message):
    with pytest.warns(bm.InputWarning, match=message):
        assert len(effects(bm.load("theaters", change(panel)))) == len(effects(bm.load("theaters", panel)))

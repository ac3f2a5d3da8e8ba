"""The search for the best rule that an authority can commit to (section 5.1)."""

from collections.abc import Mapping
from itertools import product

import numpy as np
import pandas as pd

from bayesmerge.errors import InputError, SolveError, unknown
from bayesmerge.games.protocol import Game, Parameters
from bayesmerge.games.scale.policies import MergerPolicy
from bayesmerge.tasks.runner import side_by_side

_STANDARDS = {"total_surplus": "aggregate value", "consumer_surplus": "consumer value"}
_SHORTLIST = 16
_SCREENING_DRAWS = 8
_LEADERS = 4
_TIE = 1e-6


def commitment_rules(max_capital: int = 20) -> dict[str, MergerPolicy]:
    """No mergers, all mergers, and the paper's two grids of rules (footnotes 19 and 21), without repeats."""
    rules = {"none": MergerPolicy(allow=False), "all": MergerPolicy()}
    for step in range(3, 17):
        rules[f"herfindahl_{step / 40:g}"] = MergerPolicy(herfindahl_limit=step / 40)
    for small, large, least in product(range(2, 13, 2), range(6, 21, 2), range(1, 8)):
        if small <= large:
            rule = MergerPolicy(small_total=small, large_total=large, min_capital=least)
            rules[f"capital_{small}_{large}_min_{least}"] = rule
    first_names: dict[bytes, str] = {}
    for name, rule in rules.items():
        first_names.setdefault(np.asarray(rule.permits(max_capital)).tobytes(), name)
    return {name: rules[name] for name in first_names.values()}


def search_commitments(
    game: Game,
    parameters: Parameters,
    *,
    measure: str = "total_surplus",
    draws: pd.DataFrame | None = None,
    rules: Mapping[str, MergerPolicy] | None = None,
) -> pd.DataFrame:
    """Rank rules by one outcome, best first, solving the game again under each.

    Args:
        parameters: The point values.
        measure: The outcome to maximise; the paper uses `total_surplus`, `consumer_surplus` and their `start_` forms.
        draws: Posterior draws, a column for each parameter that varies. Rules are then ranked by their mean.
        rules: The candidates by name; by default `commitment_rules`.

    Returns:
        A row a rule: `point`, its outcome at the point values (NaN if the solve failed). With `draws`, also `mean`,
        `prob_beaten` (the share of draws at which another rule does better) and `failed`, the count of its failed
        solves. The first two use only the draws at which every rule was solved, so that the comparison is paired.
    """
    rules = commitment_rules(game.settings.max_capital) if rules is None else rules
    draws = pd.DataFrame() if draws is None else draws
    if measure not in game.measures:
        raise unknown("measure", measure, game.measures)
    for name in draws.columns.difference(list(parameters)):
        raise unknown("parameter", name, parameters, "the draws")
    if not rules:
        raise InputError("there are no rules to compare. Leave `rules` out to search the paper's grid.")

    return _rank(_solve_rules(game, rules, parameters, draws, [measure])[0], list(rules))


def best_commitments(game: Game, parameters: Parameters, draws: pd.DataFrame) -> dict[str, pd.DataFrame | str]:
    """The report's tables: the best rule at the posterior mode and in expectation, under each standard.

    The whole grid is solved at the mode, a shortlist at a few draws, and its leaders at every draw.
    """
    spaced = draws.iloc[np.linspace(0, len(draws) - 1, min(_SCREENING_DRAWS, len(draws) // 25)).astype(int)]
    rules = commitment_rules(game.settings.max_capital)
    shortlist = _screen(game, rules, parameters, draws.iloc[:0], _SHORTLIST)
    leaders = _screen(game, shortlist, parameters, spaced, _LEADERS)

    tables, verdicts, winners = {}, {}, []
    for standard, results in zip(
        _STANDARDS.values(), _solve_rules(game, leaders, parameters, draws, list(_STANDARDS)), strict=True
    ):
        table = _rank(results - results[0], list(leaders))
        at_mode = table["point"].idxmax()
        verdicts[standard] = (at_mode, table.index[0], table["prob_beaten"][at_mode])
        winners.append(f"{table.index[0]} for {standard} (best in {1 - table['prob_beaten'].iloc[0]:.0%} of the draws)")
        tables[f"Leading commitments: change in {standard} from no mergers"] = table.rename(columns={"point": "mode"})
    columns = ["best at the mode", "best in expectation", "chance that the first is not best"]
    sentences = [f"Of {len(rules)} rules to commit to, the best on average is {', and '.join(winners)}."]
    sentences += dict.fromkeys(
        f"The rule {best} approves {_approved(rules[best])}." for _, best, _ in verdicts.values()
    )
    return {
        "The best rule": " ".join(sentences),
        "The best commitment": pd.DataFrame.from_dict(verdicts, "index", columns=columns),
        **tables,
    }


def _approved(rule: MergerPolicy) -> str:
    """In words, for one of `commitment_rules`."""
    tests = {
        f"the Herfindahl index of capital rises by at most {rule.herfindahl_limit:g}": rule.herfindahl_limit < 1,
        f"the parties together have at most {rule.small_total} or at least {rule.large_total} units": (
            rule.large_total > rule.small_total
        ),
        f"each party has at least {rule.min_capital} unit{'s' * (rule.min_capital > 1)}": rule.min_capital > 0,
    }
    if conditions := " and ".join(test for test, applies in tests.items() if applies):
        return f"a merger if {conditions}"
    return "every merger" if rule.allow else "no merger"


def _screen(
    game: Game, rules: Mapping[str, MergerPolicy], parameters: Parameters, draws: pd.DataFrame, count: int
) -> dict[str, MergerPolicy]:
    """The first rule, the `count` best on average under each standard, and any that is best at one of the points.

    Rules that differ only in states that never occur tie everywhere. The first stands for them all.
    """
    results = np.nan_to_num(_solve_rules(game, rules, parameters, draws, list(_STANDARDS)), nan=-1e300)
    tied = (np.abs(results[:, :, None] - results[:, None]) < _TIE).all((0, 3))
    results[:, tied.argmax(1) < np.arange(len(rules))] = -1e300
    kept = {0, *np.argsort(-results.mean(2), kind="stable")[:, :count].flat, *results.argmax(1).flat}
    return {name: rule for row, (name, rule) in enumerate(rules.items()) if row in kept}


def _solve_rules(
    game: Game, rules: Mapping[str, MergerPolicy], parameters: Parameters, draws: pd.DataFrame, measures: list[str]
) -> np.ndarray:
    """(measures, rules, 1 + draws): outcomes at the point values and then at each draw; NaN where a solve failed."""
    points = [parameters, *({**parameters, **draw} for draw in draws.to_dict("records"))]

    def solve(rule: MergerPolicy) -> np.ndarray:
        anchor = game.anchor(parameters, None, rule)
        evaluations = [game.evaluate(point, None, rule, anchor) for point in points]
        return np.array([[e.outcomes[name] if e.converged else np.nan for e in evaluations] for name in measures])

    return np.stack(side_by_side(solve, list(rules.values())), axis=1)


def _rank(results: np.ndarray, names: list[str]) -> pd.DataFrame:
    table = pd.DataFrame({"point": results[:, 0]}, index=pd.Index(names, name="rule"))
    if results.shape[1] == 1:
        return table.sort_values("point", ascending=False, kind="stable")
    failed = np.isnan(results[:, 1:])
    paired = results[:, 1:][:, ~failed.any(0)]
    if not paired.size:
        worst = names[failed.sum(1).argmax()]
        raise SolveError(f"no draw has an equilibrium under every rule. Leave out {worst!r}, which failed most.")
    beaten = paired < paired.max(0) - _TIE
    table = table.assign(mean=paired.mean(1), prob_beaten=beaten.mean(1), failed=failed.sum(1))
    return table.sort_values("mean", ascending=False, kind="stable")

"""One solve in words and plain numbers: who quits, what binds, what else is an equilibrium, and why none was found."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bayesmerge.games.investment.path.challenge import Challenge, Deviation, deviations
from bayesmerge.games.investment.path.primitives import Primitives
from bayesmerge.games.investment.path.search import industry_value, other_equilibria, profits, search, stayers


def listed(names: Iterable[str]) -> str:
    """A, B and C."""
    *first, last = names
    return f"{', '.join(first)} and {last}" if first else last


def amount(value: float) -> str:
    """Three digits, with no exponent at everyday sizes."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:.3g}"


def firm_results(
    game: Primitives, path: np.ndarray, names: Sequence[str], first_year: int, unit: float
) -> dict[str, dict[str, Any]]:
    """Each firm's present value in money, and the year from which it never produces again, or None."""
    earned = profits(game, path)
    values = unit * game.present_value(earned - game.spending(path))
    ends = ((earned > 0) * np.arange(1, len(path) + 1)[:, None]).max(axis=0)
    return {
        name: {"value": float(value), "quits": None if end == len(path) else first_year + int(end)}
        for name, value, end in zip(names, values, ends, strict=True)
    }


def restriction(game: Primitives, path: np.ndarray, names: Sequence[str], unit: float) -> str:
    """That firms are held in the market, and which of them would rather leave."""
    selling, cases = game.run_down(), []
    floors = -unit * game.present_value(game.spending(selling))
    for deviation in deviations(game, path, smaller=True, larger=False):
        firm = Challenge(game, path, deviation.firm, selling)
        cases.append(
            f"{names[firm.firm]}, which is worth {amount(unit * firm.value)} and would get "
            f"{amount(unit * (firm.value + deviation.gain * firm.size))} by running its capital down "
            f"({amount(floors[firm.firm])} from the sales alone)"
        )
    held = "Firms are held in the market, as in the paper."
    if not cases:
        return f"{held} That restriction does not bind here: no firm would gain by quitting."
    return (
        f"{held} That restriction binds on {'; and on '.join(cases)}. So this is no equilibrium if firms may leave: "
        "set firms_may_quit = true to let them."
    )


def exits(game: Primitives, path: np.ndarray, names: Sequence[str], first_year: int) -> list[str]:
    """Who quits on an equilibrium `path`, and any other equilibrium that was found."""
    results, sentences = firm_results(game, path, names, first_year, 1.0), []
    if leaving := [f"{name} in {each['quits']}" for name, each in results.items() if each["quits"] is not None]:
        sentences.append(f"Production stops at {listed(leaving)}.")
    if kept_out := [names[firm] for firm in search(game, True).firms]:
        sentences.append(
            f"Staying would pay a little for {listed(kept_out)} if rivals kept to their plans. It does not once they "
            "see it and reply, so this equilibrium rests on that reply."
        )
    for other in other_equilibria(game, path):
        out = [name for name, stays in zip(names, stayers(game, other), strict=True) if not stays]
        sentences.append(
            f"There is a second equilibrium, in which {listed(out) if out else 'no firm'} would quit. The one "
            "reported is reached from the present industry, moving first the firm that gains most."
        )
    return sentences


def explain_failure(game: Primitives, may_quit: bool, names: Sequence[str], first_year: int) -> str:
    """Why the search ended without an equilibrium, and what to do about it."""
    outcome = search(game, may_quit)
    firms = listed([names[firm] for firm in outcome.firms] or ["a firm"])
    let_go = "Set firms_may_quit = true, or count the weakest firms in the fringe."
    has_fringe = game.fringe > 1e-9 or game.spending_share.any()  # Shares that add up may leave a rounding error.
    match outcome.cause:
        case "no market":
            return (
                "The product market has no Cournot equilibrium with positive costs: demand is too inelastic for "
                "these shares and this many firms. Raise the elasticity."
            )
        case "no adjustment cost" if np.any(game.price < 0):
            return (
                "Demand shrinks so fast that today's capital could be worth holding only at a negative price. "
                "Raise demand_growth or depreciation, or lower adjustment_cost."
            )
        case "no adjustment cost":
            return "The cost of investment is not convex, so it has no best level. Make adjustment_cost positive."
        case "driven out":
            years = [each["quits"] for each in firm_results(game, outcome.path, names, first_year, 1.0).values()]
            return (
                f"Firms are held in the market, but no equilibrium was found in which all stay: {firms} would run "
                f"capital down and quit, from {min(year for year in years if year is not None)} on. {let_go}"
            )
        case "takes over":
            return (
                f"Firms are held in the market, but where all stay, {firms} gains by growing much larger, and no "
                f"equilibrium was found in which it does so and nobody quits. {let_go}"
            )
        case "cycle" if outcome.deviation is not None:
            return _circle(game, outcome.path, outcome.deviation, firms)
        case "unsettled" if not has_fringe and (len(names) - 1) * game.substitution < 1:
            return (
                "Demand is so inelastic, with so few firms and no fringe, that a firm gains without limit by running "
                "its capital down: the price rises with its cost, and it cannot lose its customers. Raise the "
                f"elasticity above {1 / (len(names) - 1):.2g}, or leave some of the market to a fringe."
            )
        case "unsettled":
            return (
                f"The firms' investment plans did not settle (the last step in log capital was {outcome.residual:.1g})"
                ". Raise adjustment_cost, lower scale_economy or shorten the horizon."
            )
    return "No equilibrium was found from the start that was given, though the present industry leads to one."


def _circle(game: Primitives, path: np.ndarray, deviation: Deviation, name: str) -> str:
    now, then = (stayers(game, each)[deviation.firm] for each in (path, deviation.within(path)))
    plan, other = "stays" if now else "quits", "another path" if now == then else "staying" if then else "quitting"
    whole = industry_value(game, path)
    return (
        f"The search goes round in a circle over whether {name} should stay or quit. On the path that comes closest "
        f"it {plan}, but against its rivals' plans it would gain "
        f"{100 * deviation.gain * deviation.size / abs(whole):.2g}% of the industry's value by {other}; once they "
        "reply, some firm again does better otherwise. An equilibrium may need mixed strategies, or a threat to invest "
        "that keeps a firm out, and neither is searched for. Lower scale_economy, or count the weakest firms in the "
        "fringe."
    )

"""Which firms stay: the rule that selects an equilibrium, the search for others, and the ways in which it fails."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, combinations, islice
from typing import Literal, NamedTuple

import numpy as np

from bayesmerge.games.investment.path.challenge import TOLERATED_GAIN, Challenge, Deviation, deviations
from bayesmerge.games.investment.path.local import Settled, creep, insist, settle
from bayesmerge.games.investment.path.market import own_profits
from bayesmerge.games.investment.path.primitives import Keyed, Primitives

REMEMBERED = 4096
"""How many solves are kept: welfare, remedies and the game's tables ask for the same ones."""
DETERRABLE_GAIN = 1e-3
"""The largest gain against rivals' plans, of the industry's value, that their reply is trusted to undo."""
_OTHER_STARTS = 10
_CONTENDERS = 5
_STIFFNESS = (20, 8, 4, 2.5, 1.7, 1.3)
_SAME_PATH = 1e-6


class Outcome(NamedTuple):
    """An equilibrium path or, with a `cause`, the last one tried.

    `firms` are those to blame for a failure; in an equilibrium, those that only their rivals' reply keeps out. After a
    cycle the path is the one that came closest, and `deviation` is the best one from it.
    """

    path: np.ndarray
    residual: float
    cause: Literal["", "no market", "no adjustment cost", "unsettled", "driven out", "takes over", "cycle"] = ""
    firms: tuple[int, ...] = ()
    deviation: Deviation | None = None


def profits(game: Primitives, path: np.ndarray) -> np.ndarray:
    """Each firm's profit (years, firms) before investment, with no corner rounded."""
    exact = np.zeros(len(game.start))
    return np.hstack([own_profits(game, path, firm, path[:, [firm]].copy(), exact) for firm in range(len(exact))])


def industry_value(game: Primitives, path: np.ndarray) -> float:
    """The sum of the firms' present values, net of investment."""
    return float(game.present_value(profits(game, path) - game.spending(path)).sum())


def stayers(game: Primitives, path: np.ndarray) -> np.ndarray:
    """Which firms produce in the final year."""
    return profits(game.from_year(len(path) - 1, path[-1]), path[-1:])[0] > 0


def search(game: Primitives, may_quit: bool, start: np.ndarray | None = None) -> Outcome:
    """The equilibrium that is reached from the path `start`; by default, from the present industry."""
    if start is None:
        return _from_present_industry(Keyed(game.key, game), may_quit)
    return _search(game, may_quit, np.vstack([game.start, start[1:]]))


def box_centres(game: Primitives) -> Outcome:
    """The path on which every firm is held in the market or, just past the end of that branch, a path near it.

    The branch ends a little later on a grid than it does here, so a grid may still find it.
    """
    found = search(game, may_quit=False)
    leaving = np.isin(np.arange(len(game.start)), found.firms)
    for favour in (0.001, 0.003, 0.01, 0.03) if found.cause == "driven out" else ():
        costs = game.firm_costs - favour * game.scale_economy * leaving
        if not (near := search(game._replace(firm_costs=costs), may_quit=False)).cause:
            return near
    return found


def other_starts(game: Primitives, path: np.ndarray) -> Iterator[np.ndarray]:
    """Guesses with other stayers than on `path`: one fewer, one or two more, or a quitter in a stayer's place."""
    stays, selling = stayers(game, path), game.run_down()
    # The stayers with the highest costs come first, and the quitters whose costs would be lowest at equal size.
    weakest = [j for j in np.argsort(game.scale_economy * path[-1] - game.firm_costs) if stays[j]]
    strongest = [j for j in np.argsort(game.firm_costs - game.scale_economy * path[-1].max()) if not stays[j]]
    changes = [([i], []) for i in weakest[:2]] + [([], strongest[:count]) for count in (1, 2)[: len(strongest)]]
    for leaving, joining in changes + [([i], [j]) for i in weakest[:3] for j in strongest[:2]]:
        chosen = stays.copy()
        chosen[leaving], chosen[joining] = False, True
        if chosen.any():
            yield np.where(chosen, _of_equal_size(game, path, chosen.sum()) if joining else path, selling)


@np.errstate(all="ignore")
def other_equilibria(game: Primitives, path: np.ndarray) -> list[np.ndarray]:
    """Equilibria with other stayers than `path`, each of them close to one of `other_starts`."""
    found = {stayers(game, path).tobytes(): path}
    for start in other_starts(game, path):
        settled = settle(game, start, most=40)
        who = stayers(game, settled.path).tobytes()
        if settled.found and who not in found and not deviations(game, settled.path, smaller=True, larger=True):
            found[who] = settled.path
    return list(found.values())[1:]


@lru_cache(REMEMBERED)
@np.errstate(all="ignore")
def _from_present_industry(keyed: Keyed, may_quit: bool) -> Outcome:
    game = keyed.value
    path = game.start + np.linspace(0, np.log(game.revenue[-1] / game.revenue[0]), len(game.revenue))[:, None]
    if not (np.isfinite(game.firm_costs).all() and np.isfinite(profits(game, path)).all()):
        return Outcome(path, np.inf, "no market")
    if not (game.adjustment + game.quadratic * np.exp(game.start) > 0).all():
        return Outcome(path, np.inf, "no adjustment cost")
    direct = settle(game, path, most=25)
    if not may_quit and not _all_stay(game, direct):
        # With increasing returns a small firm can stay only by growing, so come to that branch from above.
        direct = settle(game, np.maximum(direct.path, _of_equal_size(game, direct.path, len(game.start))))
    if _all_stay(game, direct):
        return _search(game, may_quit, direct.path)
    # Who falls out of a long leap is an accident. As capital is made quicker to move, the weakest firm goes first.
    for stiffness in _STIFFNESS:
        path = settle(game._replace(adjustment=stiffness * game.adjustment), path, tolerance=3e-3, most=25).path
    return _search(game, may_quit, path)


@np.errstate(all="ignore")
def _search(game: Primitives, may_quit: bool, path: np.ndarray) -> Outcome:
    return _with_exit(game, path) if may_quit else _held(game, path)


def _all_stay(game: Primitives, settled: Settled) -> bool:
    return settled.found and bool(stayers(game, settled.path).all())


def _of_equal_size(game: Primitives, path: np.ndarray, count: int) -> np.ndarray:
    """Every firm's way, within some years, to one of `count` equal parts of the industry's capital on `path`."""
    ramp, total = 1 - np.exp(-np.arange(len(path)) / 4)[:, None], np.logaddexp.reduce(path, axis=1)[:, None]
    return game.start + ramp * (total - np.log(count) - game.start)


def _with_exit(game: Primitives, path: np.ndarray) -> Outcome:
    visited: list[tuple[Settled, list[Deviation]]] = []
    first = _moves(game, path, visited)
    if not first.cause or not np.isfinite(first.residual):
        return first
    for start in chain(islice(other_starts(game, first.path), _OTHER_STARTS), _duopolies(game, first.path)):
        if not (outcome := _moves(game, start, visited)).cause:
            return outcome
    if not (refused := [(settled, gains[0]) for settled, gains in visited if settled.found]):
        return first._replace(cause="unsettled")
    closest, deviation = min(refused, key=lambda each: each[1].gain * each[1].size)
    return Outcome(closest.path, closest.residual, "cycle", (deviation.firm,), deviation)


def _deterred(game: Primitives, path: np.ndarray, gains: list[Deviation]) -> tuple[int, ...]:
    """The firms that gain, if all are quitters whose slight gain from staying is gone once rivals reply; else none.

    Rivals invest more against a firm that stays, so their plans overstate what staying brings.
    """
    stays, whole = stayers(game, path), industry_value(game, path)

    def slight(gains: list[Deviation]) -> bool:
        return all(not stays[each.firm] and each.gain * each.size <= DETERRABLE_GAIN * whole for each in gains)

    if not slight(gains):
        return ()
    challenges = [Challenge(game, path, firm, game.run_down()) for firm in range(len(stays))]
    # `deviations` leaves out the winding paths once it has found another.
    winding = [found for each in challenges if not (found := each.winding()).gain <= TOLERATED_GAIN]
    best = {each.firm: each for each in sorted(gains + winding, key=lambda each: each.gain)}
    if not (slight(winding) and all(challenges[firm].deterred(each) for firm, each in best.items())):
        return ()
    return tuple(sorted(best))


def _duopolies(game: Primitives, path: np.ndarray) -> Iterator[np.ndarray]:
    """Where at most two firms stay on `path`, a guess for each pair of the strongest: two may hold what one cannot."""
    if stayers(game, path).sum() <= 2:
        costs = game.firm_costs - game.scale_economy * (game.start + path[-1].max()) / 2
        for pair in combinations(np.argsort(costs)[:_CONTENDERS], 2):
            yield np.where(np.isin(np.arange(len(costs)), pair), _of_equal_size(game, path, 2), game.run_down())


def _moves(game: Primitives, path: np.ndarray, visited: list[tuple[Settled, list[Deviation]]]) -> Outcome:
    """Move the firm that gains most, until none gains or the search comes back to a path that it has `visited`.

    In the second case, one of the paths on its way may still stand because rivals would reply.
    """
    known = len(visited)
    for _ in range(2 * len(game.start)):
        settled = insist(game, path)
        if not np.isfinite(settled.residual):
            return Outcome(path, np.inf, "unsettled")
        if not settled.found and (slowly := creep(game, settled.path)).found:
            settled = slowly
        if any(np.abs(earlier.path - settled.path).max() < _SAME_PATH for earlier, _ in visited):
            for earlier, gains in visited[known:]:
                if earlier.found and (deterred := _deterred(game, earlier.path, gains)):
                    return Outcome(earlier.path, earlier.residual, "", deterred)
            return Outcome(settled.path, settled.residual, "cycle")
        gains = deviations(game, settled.path, smaller=True, larger=True)
        if not gains:
            return Outcome(settled.path, settled.residual, "" if settled.found else "unsettled")
        visited.append((settled, gains))
        path = gains[0].within(settled.path)
    return Outcome(settled.path, settled.residual, "unsettled")


def _held(game: Primitives, path: np.ndarray) -> Outcome:
    """The branch on which every firm produces to the end, whatever it would gain by shrinking."""
    settled = insist(game, path)
    if not np.isfinite(settled.residual):
        return Outcome(path, np.inf, "unsettled")
    if (leaving := np.flatnonzero(~stayers(game, settled.path))).size:
        return Outcome(settled.path, settled.residual, "driven out", tuple(leaving.tolist()))
    if not settled.found:
        return Outcome(settled.path, settled.residual, "unsettled")
    for _ in game.start:
        if not (gains := deviations(game, settled.path, smaller=False, larger=True)):
            return Outcome(settled.path, settled.residual)
        moved = insist(game, gains[0].within(settled.path))
        if not _all_stay(game, moved):
            break
        settled = moved
    return Outcome(settled.path, settled.residual, "takes over", (gains[0].firm,))

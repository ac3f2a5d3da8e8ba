"""Equilibria of many small logit games that defeat best-response iteration.

In a contest, best responses cycle at any damping, and Newton's method stalls at a fold. So a game takes Newton steps
on T(x) = x while they are safe. When one is not, it follows the path of x = t T(x) + (1 - t) x0 up to t = 1, turning
back at folds (after the linear tracing procedure of Harsanyi and Selten). Here x is what each action is worth to each
player, and T(x) is what it pays when the others respond to x. The loops are compiled and hold no lock.
"""

from typing import NamedTuple

import numpy as np

from bayesmerge.numerics.kernels import compiled, helper

MOST_BEND, LEAST_BEND = 0.05, 0.004
"""How far a step may take a player's probabilities from their linear prediction, in total variation."""
NEGLIGIBLE = 1e-10
"""A chance below this steers no step."""
_TIGHTEN, _LOOSEN = 0.7, 1.1
_NEARLY_THERE, _RESTART_WEIGHT = 0.99, 0.5
_SAFE_NEWTON_STEP, _SHORTEST_STEP = 0.4, 1e-5


class Players(NamedTuple):
    """Players who choose among A actions by logit, at costs that depend on their kind and on one of D private types."""

    kind: np.ndarray
    """(players,)."""
    mean_cost: np.ndarray
    """(kinds, A); infinite for an action that a kind lacks."""
    luck: np.ndarray
    """(kinds, A, D): exp((mean cost - a type's cost) / scale)."""
    scale: float


class StageGames(NamedTuple):
    """Games of N slots, in which an action reaches one of R levels, and pay depends on the levels reached."""

    player: np.ndarray
    """(games, N): who sits in each slot. One player may fill several, and none is in two games."""
    seat: np.ndarray
    """(games, N): the players' numbers within the game, from 0 and in order; -1 for a slot that takes action 0."""
    level: np.ndarray
    """(games, N, A)."""
    payoff: np.ndarray
    """(R ** (N - 2), R, R): by the other rivals' levels, a player's own, and one rival's; rivals are alike."""
    feedback: np.ndarray
    """(games, N, A, N): the further pay of a slot's action, for each unit of each seat's `excess`."""
    excess: np.ndarray
    """(players,): a player's expected best payoff, less the one that `payoff` assumes should the game recur."""


class Paths(NamedTuple):
    """The state of tracing: x (players, A), and by game its t and its allowed bend."""

    point: np.ndarray
    weight: np.ndarray
    bend: np.ndarray


def paths_from(point: np.ndarray, games: int) -> Paths:
    """Paths that open with a Newton step from a copy of `point`."""
    return Paths(np.array(point, float, order="C"), np.ones(games), np.full(games, MOST_BEND))


@compiled
def trace(players: Players, games: StageGames, paths: Paths, steps: int) -> None:
    """Move each game along its path, in place, until it has taken a whole Newton step or `steps` of any kind."""
    slots, (actions, types) = games.seat.shape[1], players.luck.shape[1:]
    response, slopes = np.zeros((slots + 2, actions)), np.zeros((slots, actions, actions))
    system, by_type = np.zeros((slots * actions + 1, slots * actions + 1)), np.zeros((actions + 1, types))
    profiles = np.zeros((2, 2 * actions ** (slots - 2)))
    first, excess = np.zeros(slots, np.int64), np.zeros(slots)
    moved, move = response[-1], system[-1]
    for game in range(len(games.seat)):
        seats = 0
        for slot in range(slots):
            if games.seat[game, slot] == seats:
                first[seats], excess[seats], seats = slot, games.excess[games.player[game, slot]], seats + 1
        for step in range(steps):
            for seat in range(seats):
                player = games.player[game, first[seat]]
                _respond(players, player, paths.point[player], moved, by_type)
                _slopes(by_type, moved, players.scale, slopes[seat])
                for action in range(actions):
                    if step > 0:  # The slope of the best payoff in an action's worth is that action's chance.
                        excess[seat] += (response[seat, action] + moved[action]) / 2 * move[seat * actions + action]
                    response[seat, action] = moved[action]
            _linearize(games, paths, game, first[:seats], response, slopes, excess, system, profiles)
            # Along a path, dx = (I - t J)^-1 (T(x) - x) dt / (1 - t), and t falls while the determinant is negative.
            heading, length, weight = _eliminate(system, seats * actions, move), 1.0, paths.weight[game]
            for seat in range(seats):
                player, own = games.player[game, first[seat]], move[seat * actions :]
                length = _safe(players, player, paths, game, own, heading * length, response, slopes, seat, by_type)
            if weight >= _NEARLY_THERE and (heading < 0 or length < _SAFE_NEWTON_STEP):
                length, paths.weight[game] = 0.0, _RESTART_WEIGHT
                paths.bend[game] = max(LEAST_BEND, _TIGHTEN * paths.bend[game])
            else:
                paths.weight[game] = max(1 - (1 - weight) * (1 - heading * length), 0.0)
            for seat in range(seats):
                for action in range(actions):
                    move[seat * actions + action] *= heading * length
                    paths.point[games.player[game, first[seat]], action] += move[seat * actions + action]
            if weight == 1 and length == 1:
                paths.bend[game] = min(MOST_BEND, _LOOSEN * paths.bend[game])
                break


@compiled
def response_slopes(players: Players, point: np.ndarray) -> np.ndarray:
    """(players, A, A): the derivatives of each player's probabilities in its own row of `point`."""
    actions, types = players.luck.shape[1:]
    slopes, by_type, chances = (
        np.zeros((len(point), actions, actions)),
        np.zeros((actions + 1, types)),
        np.zeros(actions),
    )
    for player in range(len(point)):
        _respond(players, player, point[player], chances, by_type)
        _slopes(by_type, chances, players.scale, slopes[player])
    return slopes


@helper
def _respond(players: Players, player: int, worth: np.ndarray, chances: np.ndarray, by_type: np.ndarray) -> None:
    """Fill a player's `chances` (A,), and the first A rows of `by_type` with those of each type."""
    kind, (actions, types), top = players.kind[player], players.luck.shape[1:], -1e300
    for action in range(actions):
        chances[action] = worth[action] - players.mean_cost[kind, action]
        top = max(top, chances[action])
    for each in range(types):
        by_type[actions, each] = 0.0
    for action in range(actions):
        appeal = np.exp((chances[action] - top) / players.scale)
        for each in range(types):
            by_type[action, each] = appeal * players.luck[kind, action, each]
            by_type[actions, each] += by_type[action, each]
    for each in range(types):
        by_type[actions, each] = 1 / by_type[actions, each]
    for action in range(actions):
        total = 0.0
        for each in range(types):
            chance = by_type[action, each] * by_type[actions, each]
            by_type[action, each] = chance if chance > 1e-100 else 0.0  # Products that underflow are very slow.
            total += chance
        chances[action] = total / types


@helper
def _slopes(by_type: np.ndarray, chances: np.ndarray, scale: float, slopes: np.ndarray) -> None:
    for action in range(len(chances)):
        slopes[action, action] = 0.0
        for other in range(action):
            both = 0.0
            if chances[action] > NEGLIGIBLE and chances[other] > NEGLIGIBLE:
                for each in range(by_type.shape[1]):
                    both += by_type[action, each] * by_type[other, each]
            both /= by_type.shape[1] * scale
            slopes[action, other] = slopes[other, action] = -both
            slopes[action, action] += both
            slopes[other, other] += both


@helper
def _linearize(
    games: StageGames,
    paths: Paths,
    game: int,
    first: np.ndarray,
    response: np.ndarray,
    slopes: np.ndarray,
    excess: np.ndarray,
    system: np.ndarray,
    profiles: np.ndarray,
) -> None:
    """Fill `system` with I - t J and, in the next column, T(x) - x. `first` is each seat's first slot."""
    slots, actions, weight = games.level.shape[1], games.level.shape[2], paths.weight[game]
    size, against = len(first) * actions, response[-1]
    for seat in range(len(first)):
        own = first[seat]
        for action in range(actions):
            row = system[seat * actions + action]
            row[size] = -paths.point[games.player[game, own], action]
            for other in range(len(first)):
                feedback = games.feedback[game, own, action, other]
                row[size] += feedback * excess[other]
                for reply in range(actions):
                    same = other == seat and reply == action
                    chance = response[other, reply] if response[other, reply] > NEGLIGIBLE else 0.0
                    row[other * actions + reply] = same - weight * feedback * chance
        for rival in range(slots):
            other, counts = games.seat[game, rival], rival == (own == 0)  # T itself is taken from the first rival.
            if rival == own or (other < 0 and not counts):
                continue
            start, stop = _other_profiles(games, game, own, rival, response, profiles)
            for action in range(actions):
                row, level = system[seat * actions + action], games.level[game, own, action]
                for reply in range(actions):
                    pay, reached = 0.0, games.level[game, rival, reply]
                    for profile in range(start, stop):
                        pay += profiles[1, profile] * games.payoff[int(profiles[0, profile]), level, reached]
                    against[reply] = pay
                    row[size] += counts * pay * (response[other, reply] if other >= 0 else 1.0 * (reply == 0))
                for reply in range(actions if other >= 0 else 0):
                    effect = 0.0
                    for switch in range(actions):
                        effect += against[switch] * slopes[other, reply, switch]
                    row[other * actions + reply] -= weight * effect


@helper
def _other_profiles(
    games: StageGames, game: int, own: int, rival: int, response: np.ndarray, profiles: np.ndarray
) -> tuple[int, int]:
    """The columns of `profiles` that get the likely levels of all slots but two, as one number, and their chances."""
    profiles[0, 0], profiles[1, 0], start, stop = 0.0, 1.0, 0, 1
    for slot in range(games.level.shape[1]):
        if slot != own and slot != rival:
            seat, end = games.seat[game, slot], stop
            for parent in range(start, stop):
                for action in range(games.level.shape[2] if seat >= 0 else 1):
                    chance = profiles[1, parent] * (response[seat, action] if seat >= 0 else 1.0)
                    if chance > NEGLIGIBLE:
                        profiles[0, end] = profiles[0, parent] * games.payoff.shape[1] + games.level[game, slot, action]
                        profiles[1, end], end = chance, end + 1
            start, stop = stop, end
    return start, stop


@helper
def _eliminate(system: np.ndarray, size: int, answer: np.ndarray) -> float:
    """Solve by Gaussian elimination, and give the determinant's sign. LAPACK would not skip the many zeros."""
    sign = 1.0
    for column in range(size):
        pivot = column
        for row in range(column + 1, size):
            pivot = row if abs(system[row, column]) > abs(system[pivot, column]) else pivot
        sign *= -1.0 if (pivot != column) != (system[pivot, column] < 0) else 1.0
        for place in range(size + 1):
            answer[place], system[pivot, place] = system[pivot, place], system[column, place]
            system[column, place] = answer[place]
        for row in range(column + 1, size):
            factor = system[row, column] / answer[column]
            # Unsigned indices need no check for wrapping round, so the loop is vectorised.
            for place in range(np.uint64(column + 1), np.uint64(size + 1 if factor != 0 else 0)):
                system[row, place] -= factor * answer[place]
    for row in range(size - 1, -1, -1):
        rest = system[row, size]
        for place in range(row + 1, size):
            rest -= system[row, place] * answer[place]
        answer[row] = rest / system[row, row]
    return sign


@helper
def _safe(
    players: Players,
    player: int,
    paths: Paths,
    game: int,
    direction: np.ndarray,
    length: float,
    response: np.ndarray,
    slopes: np.ndarray,
    seat: int,
    by_type: np.ndarray,
) -> float:
    """The size of the signed `length`, or of a shorter one, over which a player's response stays nearly linear."""
    worth, moved, actions = response[-2], response[-1], response.shape[1]
    while abs(length) > _SHORTEST_STEP:
        for action in range(actions):
            worth[action] = paths.point[player, action] + length * direction[action]
        _respond(players, player, worth, moved, by_type)
        bend = 0.0
        for action in range(actions):
            predicted = response[seat, action]
            for other in range(actions):
                predicted += length * slopes[seat, action, other] * direction[other]
            bend += abs(moved[action] - predicted) / 2
        if not bend > paths.bend[game]:
            break
        length *= max(0.3, 0.85 * np.sqrt(paths.bend[game] / bend))
    return abs(length)

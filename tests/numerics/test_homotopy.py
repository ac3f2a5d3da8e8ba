import numpy as np
import pytest
from scipy.special import softmax

from bayesmerge.numerics.homotopy import Players, StageGames, paths_from, response_slopes, trace

NOISE = 1e-3


def pennies(stake):
    """Matching pennies, in which the first player wins `stake` when both show heads. Each side has its own level."""
    payoff = np.zeros((1, 4, 4))
    payoff[0, :2, 2:], payoff[0, 2:, :2] = np.diag([stake, 1.0]), 1 - np.eye(2)
    slots = np.array([[0, 1]])
    return StageGames(slots, slots, np.arange(4).reshape(1, 2, 2), payoff, np.zeros((1, 2, 2, 2)), np.zeros(2))


def solved(players, games, start):
    paths = paths_from(np.array(start), 1)
    for _ in range(10):
        trace(players, games, paths, 500)
    assert paths.weight == 1
    return paths.point


def plain_logit(count, noise):
    return Players(np.zeros(count, int), np.zeros((1, 2)), np.ones((1, 2, 1)), noise)


def test_finds_the_mixed_equilibrium_that_best_responses_circle():
    worth = solved(plain_logit(2, NOISE), pennies(4.0), [[3.0, 0.0], [0.0, 2.0]])
    assert softmax(worth / NOISE, axis=1)[:, 0] == pytest.approx([1 / 2, 1 / 5], abs=1e-3)


def test_one_player_in_three_slots_finds_the_symmetric_equilibrium():
    """Volunteering pays 1, and keeping quiet pays 4 if another volunteers: (1 - p)^2 = 3 / 4."""
    payoff = np.ones((2, 2, 2))
    payoff[:, 0] = [[0.0, 4.0], [4.0, 4.0]]
    same, level = np.zeros((1, 3), int), np.tile(np.arange(2), (1, 3, 1))
    games = StageGames(same, same, level, payoff, np.zeros((1, 3, 2, 3)), np.zeros(1))
    worth = solved(plain_logit(1, NOISE), games, [[0.0, 0.0]])
    assert softmax(worth[0] / NOISE)[1] == pytest.approx(1 - np.sqrt(3 / 4), abs=1e-3)


def test_response_slopes_match_finite_differences():
    rng = np.random.default_rng(0)
    cost, worth = rng.normal(size=(3, 8)), rng.normal(size=(1, 3))
    players = Players(np.zeros(1, int), np.zeros((1, 3)), np.exp(-cost / 0.5)[None], 0.5)
    ahead, behind = (
        softmax((worth[..., None] + side * np.eye(3)[..., None] - cost) / 0.5, axis=1) for side in (1e-6, -1e-6)
    )
    np.testing.assert_allclose(response_slopes(players, worth)[0], (ahead - behind).mean(axis=-1) / 2e-6, atol=1e-8)

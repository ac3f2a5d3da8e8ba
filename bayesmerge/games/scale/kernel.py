"""The search for an equilibrium, and for its adjoint, as compiled loops.

They repeat `equilibrium.best_response`, which defines the game and verifies what they find. Most firms add few units or
none, so loops that skip the rest are several times faster than its arrays. A *point* (N, N, 2 + M + 1) has each state's
value, the authority's objective, and the chance of adding each number of units.
"""

from typing import Any, NamedTuple

import numpy as np

from bayesmerge.numerics.kernels import compiled, helper

VALUE, OBJECTIVE, ADDS = 0, 1, 2

# By round. With a Markov authority and slow entry, damping everything alike spirals however small the weight.
# Letting investment settle faster than values, as in backward induction, converges there.
_DAMPED_STEPS = (0, 40, 200, 400, 800)
_VALUE_WEIGHTS = (0.0, 0.5, 0.1, 0.1, 0.04)
_INVESTMENT_WEIGHTS = (0.0, 0.5, 0.7, 0.5, 0.3)
_ACCELERATED_STEPS, _ADJOINT_STEPS, _MEMORY, _MIXING = 100, 500, 10, 0.7


class Problem(NamedTuple):
    """The arrays are (N, N), and the numbers are the parameters of the same names. The last level is the vacant one."""

    profit: Any
    consumer_surplus: Any
    survival: Any
    allowed: Any  # The chance that a merger passes the policy's tests.
    reviewed: Any  # Whether an authority then decides case by case.
    producer_weight: Any
    discount: Any
    entry_probability: Any
    seller_reenters: Any
    proposal_cost_high: Any
    blocking_cost_high: Any
    augment_cost_low: Any
    augment_cost_high: Any
    greenfield_cost_high: Any


PARAMETERS = Problem._fields[Problem._fields.index("discount") :]


class _Work(NamedTuple):
    """What a best response leaves behind, which is all that its derivative needs."""

    opening: Any  # (2, N, N) the firm's and the authority's start-of-period values
    built: Any  # (2, N, N) the same, discounted to when investment is done
    spare: Any  # (3, N, N)
    merging: Any  # (N, N) the chance of a merger
    gross: Any  # (N, N, M + 1) the value of adding each number of units
    density: Any  # (N, N, M + 1) the rise in the chance of buying the k-th unit with its worth
    chord: Any  # (N, N, M + 1, 2) the ends of the stretch of the concave envelope that gives that worth
    response: Any  # The point that it gave, where the derivative is wanted


def find_root(problem: Problem, guess: np.ndarray, from_afar: bool, tolerance: float) -> tuple[np.ndarray, float]:
    """The last iterate and its largest error. Whenever acceleration stalls, a longer spell of damping follows.

    A guess that is not `from_afar` is accelerated at once.
    """
    work, damped = _work_for(guess), np.array(guess, float)
    point, error = damped.copy(), np.inf
    for number in range(from_afar, len(_DAMPED_STEPS)):
        weights = _VALUE_WEIGHTS[number], _INVESTMENT_WEIGHTS[number]
        _damp(problem, work, damped, point, *weights, _DAMPED_STEPS[number], tolerance)
        point = damped.copy()
        error = _accelerate(problem, work, point, point, point, False, _ACCELERATED_STEPS, _MIXING, tolerance)
        if error <= tolerance:
            break
    return point, error


def solve_adjoint(problem: Problem, root: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve (J' - I) x = `target`, where J is the derivative of the best response under a rule."""
    work, root, pull = _work_for(root), np.array(root), -target
    _respond(problem, work, root, work.response)
    _accelerate(problem, work, pull, root, np.array(target), True, _ADJOINT_STEPS, 1.0, 1e-9 * np.abs(target).max())
    return pull


def _work_for(point: np.ndarray) -> _Work:
    square, units = point.shape[:2], point[..., ADDS:].shape
    opening, built, spare = (np.zeros((count, *square)) for count in (2, 2, 3))
    merging, chord = np.zeros(square), np.zeros((*units, 2), np.int64)
    return _Work(opening, built, spare, merging, np.zeros(units), np.zeros(units), chord, np.zeros(point.shape))


@compiled
def _damp(
    problem: Problem,
    work: _Work,
    point: np.ndarray,
    image: np.ndarray,
    for_values: float,
    for_investment: float,
    steps: int,
    tolerance: float,
) -> None:
    """Move `point` part of the way to its best response, again and again."""
    for _ in range(steps):
        _respond(problem, work, point, image)
        largest = 0.0
        for own in range(len(point)):
            for rival in range(len(point)):
                for part in range(point.shape[2]):
                    error = image[own, rival, part] - point[own, rival, part]
                    point[own, rival, part] += error * (for_values if part < ADDS else for_investment)
                    largest = max(largest, abs(error))
        if largest <= tolerance:
            return


@compiled
def _accelerate(
    problem: Problem,
    work: _Work,
    point: np.ndarray,
    root: np.ndarray,
    target: np.ndarray,
    adjoint: bool,
    steps: int,
    mixing: float,
    tolerance: float,
) -> float:
    """Anderson's method moves `point` to a fixed point of the best response, or of its `adjoint` at `root`.

    Most unknowns stay at zero, so the history holds only those that have had an error, in the order of their `places`.
    """
    image, size, count = np.empty_like(point), point.size, 0
    unknowns, images, targets = point.reshape(size), image.reshape(size), target.reshape(size)
    places, listed, error, move = np.zeros(size, np.int64), np.zeros(size), np.zeros(size), np.zeros(size)
    moves, changes = np.zeros((_MEMORY, size)), np.zeros((_MEMORY, size))
    gram, system, aligned = np.zeros((_MEMORY, _MEMORY)), np.zeros((_MEMORY, _MEMORY + 1)), np.zeros(_MEMORY)
    for step in range(steps):
        if adjoint:
            _pull(problem, work, root, point, image)
        else:
            _respond(problem, work, point, image)
        for place in range(size):
            images[place] -= unknowns[place] + (targets[place] if adjoint else 0.0)
            if images[place] != 0 and not listed[place]:
                places[count], listed[place], count = place, 1, count + 1
        slot, largest = step % _MEMORY, 0.0
        for index in range(count):
            now = images[places[index]]
            changes[slot, index], error[index] = now - error[index] if step else 0.0, now
            moves[slot, index] = move[index] + mixing * changes[slot, index]
            if now != now:
                return np.nan
            largest = max(largest, abs(now))
        if largest <= tolerance or step == steps - 1:
            return largest
        for row in range(_MEMORY):
            with_change, with_error = 0.0, 0.0
            for index in range(count):
                with_change += changes[row, index] * changes[slot, index]
                with_error += changes[row, index] * error[index]
            gram[row, slot], gram[slot, row], aligned[row] = with_change, with_change, with_error
        _least_squares(gram, aligned, system)
        for index in range(count):
            move[index] = mixing * error[index]
        for row in range(_MEMORY):
            weight = system[row, _MEMORY]
            for index in range(count):
                move[index] -= weight * moves[row, index]
        for index in range(count):
            unknowns[places[index]] += move[index]
    return np.inf


@helper
def _least_squares(gram: np.ndarray, aligned: np.ndarray, system: np.ndarray) -> None:
    """Leave the solution in the last column of `system`. A ridge keeps old changes from swamping small new ones."""
    for row in range(_MEMORY):
        for column in range(_MEMORY):
            system[row, column] = gram[row, column]
        system[row, row], system[row, _MEMORY] = gram[row, row] * (1 + 1e-10) + 1e-300, aligned[row]
    for pivot in range(_MEMORY):
        for row in range(_MEMORY):
            factor = 0.0 if row == pivot else system[row, pivot] / system[pivot, pivot]
            for column in range(pivot + 1, _MEMORY + 1):
                system[row, column] -= factor * system[pivot, column]
    for row in range(_MEMORY):
        system[row, _MEMORY] /= system[row, row]


@compiled
def _respond(problem: Problem, work: _Work, point: np.ndarray, image: np.ndarray) -> None:
    """Write the best response to `point` into `image`."""
    levels, most, gross, built, cash = len(point), point.shape[2] - ADDS - 1, work.gross, work.built, work.spare[2]
    costs = problem.augment_cost_low, problem.augment_cost_high, problem.greenfield_cost_high
    profit, density, chord = problem.profit, work.density, work.chord
    _merger_stage(problem, work, point)
    for who in range(1 + problem.reviewed):
        _depreciate(problem.survival, problem.discount, work.opening[who], work.spare[0], built[who])
    for own in range(levels):
        room = _room(own, levels, most)
        for rival in range(levels):
            for added in range(most + 1):
                gross[own, rival, added], image[own, rival, ADDS + added] = 0.0, 0.0
            expected = 0.0
            for other in range(_room(rival, levels, most) + 1):
                chance = point[rival, own, ADDS + other]
                if chance != 0:
                    for added in range(room + 1):
                        gross[own, rival, added] += chance * built[0, own + added, rival + other]
                    for added in range((room + 1) * problem.reviewed):
                        expected += chance * point[own, rival, ADDS + added] * built[1, own + added, rival + other]
            outlay, image[own, rival, ADDS], steepest = 0.0, 1.0, -np.inf
            for added in range(1, room + 1):
                steepest = max(steepest, gross[own, rival, added] - gross[own, rival, added - 1])
                density[own, rival, added] = 0.0
            if steepest > costs[0]:
                outlay = _invest(costs, gross, density, chord, own, rival, room, image)
            value = cash[own, rival] = profit[own, rival] - outlay
            for added in range(room + 1):
                value += image[own, rival, ADDS + added] * gross[own, rival, added]
            image[own, rival, VALUE], image[own, rival, OBJECTIVE] = value, expected
    for own in range(levels * problem.reviewed):
        for rival in range(levels):
            producers = problem.producer_weight * (cash[own, rival] + cash[rival, own])
            image[own, rival, OBJECTIVE] += problem.consumer_surplus[own, rival] + producers


@helper
def _room(level: int, levels: int, most: int) -> int:
    return max(min(levels - 2 - level, most), 0)


@helper
def _merger_stage(problem: Problem, work: _Work, point: np.ndarray) -> None:
    """From interim values to those at the start of the period: entry, then mergers (equations 1 to 3 and 13)."""
    vacant, interim, opening = len(point) - 1, work.spare, work.opening
    for who in range(2):
        for own in range(vacant + 1):
            for rival in range(vacant + 1):
                value = point[own, rival, who]
                if (own == vacant) != (rival == vacant):
                    value += problem.entry_probability * (point[own % vacant, rival % vacant, who] - value)
                interim[who, own, rival] = opening[who, own, rival] = value
    for own in range(vacant):
        for rival in range(vacant - own):
            merged, allowed = own + rival, problem.allowed[own, rival]
            owners = interim[0, merged, vacant] + problem.seller_reenters * interim[0, vacant, merged]
            gain = owners - interim[0, own, rival] - interim[0, rival, own]
            benefit = interim[1, merged, vacant] - interim[1, own, rival]
            blocked = min(max(-benefit / problem.blocking_cost_high, 0.0), 1.0) * problem.reviewed
            approval = allowed * (1 - blocked)
            proposal = min(max(approval * gain / problem.proposal_cost_high, 0.0), 1.0)
            work.merging[own, rival] = merging = approval * proposal
            proposing = problem.proposal_cost_high * proposal * proposal / 2
            blocking = proposal * allowed * problem.blocking_cost_high * blocked * blocked / 2
            opening[0, own, rival] += (merging * gain - proposing) / 2
            opening[1, own, rival] += merging * benefit - problem.producer_weight * (proposing + blocking)


@helper
def _depreciate(survival: np.ndarray, discount: float, later: np.ndarray, half: np.ndarray, now: np.ndarray) -> None:
    """`now` becomes `discount * survival @ later @ survival.T`."""
    levels = len(survival)
    for own in range(levels):
        for rival in range(levels):
            half[own, rival] = 0.0
        for kept in range(levels):
            chance = discount * survival[own, kept]
            if chance != 0:
                for rival in range(levels):
                    half[own, rival] += chance * later[kept, rival]
        for rival in range(levels):
            total = 0.0
            for kept in range(levels):
                total += half[own, kept] * survival[rival, kept]
            now[own, rival] = total


@helper
def _invest(costs: Any, gross: Any, densities: Any, chord: Any, own: int, rival: int, room: int, image: Any) -> float:
    """`unit_investment.invest` in one state: write the chances into `image`, and return the outlay."""
    outlay, start, end, worth = 0.0, 0, 0, 0.0
    for unit in range(1, room + 1):
        if unit > end:  # The next stretch of the concave envelope is the steepest chord from here.
            start, worth = end, -np.inf
            for further in range(unit, room + 1):
                rise = gross[own, rival, further] - gross[own, rival, start]
                if rise > worth * (further - start):
                    end, worth = further, rise / (further - start)
        low, width = (costs[1], costs[2] - costs[1]) if unit > own else (costs[0], costs[1] - costs[0])
        cutoff = min((worth - low) / width, 1.0)
        if cutoff <= 0:
            break
        bought, spent, density = cutoff, cutoff * cutoff / 2, 1.0
        if unit <= own:  # The unit's standardised cost is Beta(unit, own - unit + 1).
            term = 1.0
            for _ in range(unit - 1):
                term *= cutoff
            tail, next_tail = term, term * unit
            for failures in range(1, own - unit + 1):
                term *= (1 - cutoff) * (unit - 1 + failures) / failures
                tail, next_tail = tail + term, next_tail + term * (unit + failures)
            bought, spent, density = cutoff * tail, cutoff * cutoff * next_tail / (own + 1), own * term
        image[own, rival, ADDS + unit - 1] -= bought
        image[own, rival, ADDS + unit] = bought
        densities[own, rival, unit] = density / width if cutoff < 1 else 0.0
        chord[own, rival, unit, 0], chord[own, rival, unit, 1] = start, end
        outlay += low * bought + width * spent
    return outlay


@helper
def _pull(problem: Problem, work: _Work, root: np.ndarray, pull: np.ndarray, image: np.ndarray) -> None:
    """Write J' `pull` into `image`, where J is the derivative at `root` of the best response under a rule."""
    levels, most, gross, built = len(root), root.shape[2] - ADDS - 1, work.gross, work.built
    on_built, on_opening, on_gross, vacant = work.spare[1], work.spare[2], np.zeros(most + 1), levels - 1
    image.fill(0.0)
    on_built.fill(0.0)
    for own in range(levels):
        room = _room(own, levels, most)
        for rival in range(levels):
            on_value = pull[own, rival, VALUE]
            for added in range(room + 1):
                on_gross[added] = on_value * work.response[own, rival, ADDS + added]
            for unit in range(1, room + 1):
                density = work.density[own, rival, unit]
                if density != 0:
                    start, end = work.chord[own, rival, unit, 0], work.chord[own, rival, unit, 1]
                    worth = (gross[own, rival, end] - gross[own, rival, start]) / (end - start)
                    on_bought = on_value * (gross[own, rival, unit] - gross[own, rival, unit - 1] - worth)
                    on_bought += pull[own, rival, ADDS + unit] - pull[own, rival, ADDS + unit - 1]
                    on_gross[end] += on_bought * density / (end - start)
                    on_gross[start] -= on_bought * density / (end - start)
            for added in range(room + 1):
                amount = on_gross[added]
                if amount != 0:
                    reach = _room(rival, levels, most)
                    for other in range(most + 1):
                        level = rival + min(other, reach)
                        image[rival, own, ADDS + other] += amount * built[0, own + added, level]
                        on_built[own + added, level] += amount * root[rival, own, ADDS + other]
    _depreciate(problem.survival.T.copy(), problem.discount, on_built, work.spare[0], on_opening)
    for own in range(levels):
        for rival in range(levels):
            image[own, rival, VALUE] += on_opening[own, rival]
            if own + rival < vacant:  # The proposal's cutoff is optimal, so only the gain itself moves the surplus.
                on_gain = on_opening[own, rival] * work.merging[own, rival] / 2
                image[own + rival, vacant, VALUE] += on_gain
                image[vacant, own + rival, VALUE] += problem.seller_reenters * on_gain
                image[own, rival, VALUE] -= on_gain
                image[rival, own, VALUE] -= on_gain
    for level in range(vacant):
        for own, rival in ((level, vacant), (vacant, level)):
            entered = problem.entry_probability * image[own, rival, VALUE]
            image[own, rival, VALUE] -= entered
            image[own % vacant, rival % vacant, VALUE] += entered

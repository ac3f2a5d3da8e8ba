"""Figures as text, to no more digits than they deserve."""

import math


def number(value: float, digits: int = 4) -> str:
    """A figure to a few significant digits, without an exponent at everyday sizes; empty for NaN."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e12 else f"{value + 0.0:.{digits}g}"


def supported(value: float, error: float, digits: int = 4) -> str:
    """A figure whose last digit is the first of its Monte Carlo `error`, and of at most `digits` digits."""
    if not (math.isfinite(value) and value and math.isfinite(error) and error > 0):
        return number(value, digits)
    places = -math.floor(math.log10(error))
    if places >= digits - 1 - math.floor(math.log10(abs(value))):
        return number(value, digits)
    return f"{round(value, places) + 0.0:,.{max(places, 0)}f}"


def probability(value: float) -> str:
    """A probability estimated from draws, which can show neither impossibility nor certainty."""
    return "" if math.isnan(value) else "<1%" if value <= 0.005 else ">99%" if value >= 0.995 else f"{value:.0%}"


def interval(lower: float, upper: float, digits: int = 4, errors: tuple[float, float] = (0.0, 0.0)) -> str:
    """Both ends, each to the digits that its Monte Carlo error supports."""
    if math.isnan(lower) or math.isnan(upper):
        return ""
    return f"{supported(lower, errors[0], digits)} to {supported(upper, errors[1], digits)}"

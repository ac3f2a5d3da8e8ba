"""Figures as text, to no more digits than they deserve."""

import math
from collections.abc import Mapping
from typing import Any


def number(value: float, digits: int = 4) -> str:
    """A figure to a few significant digits, without an exponent at everyday sizes; empty for NaN."""
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 10**digits <= abs(value) + 0.5 < 1e12 else f"{value + 0.0:.{digits}g}"


def supported(value: float, error: float, digits: int = 4) -> str:
    """A figure whose last digit is the first of its Monte Carlo `error`, and of at most `digits` digits."""
    if not (math.isfinite(value) and value and math.isfinite(error) and error > 0):
        return number(value, digits)
    size = math.floor(math.log10(abs(value)))
    places = min(-math.floor(math.log10(error)), max(digits - 1 - size, 0))
    rounded = round(value, places) + 0.0
    return f"{rounded:,.{max(places, 0)}f}" if places < 8 and size < 12 else number(rounded, digits)


def probability(value: float) -> str:
    """A probability estimated from draws, which can show neither impossibility nor certainty."""
    return "" if math.isnan(value) else "<1%" if value <= 0.005 else ">99%" if value >= 0.995 else f"{value:.0%}"


def interval(lower: float, upper: float, digits: int = 4, errors: tuple[float, float] = (0.0, 0.0)) -> str:
    """Both ends, each to the digits that its Monte Carlo error supports."""
    if math.isnan(lower) or math.isnan(upper):
        return ""
    return f"{supported(lower, errors[0], digits)} to {supported(upper, errors[1], digits)}"


def estimate_and_interval(
    row: Mapping[str, Any], suffix: str = "", digits: int = 3, centre: str = "mean"
) -> tuple[str, str]:
    """From a row of a result table. The centre is known better than the ends, so their mean error is a safe one."""
    errors = row[f"lower_error{suffix}"], row[f"upper_error{suffix}"]
    ends = interval(row[f"lower{suffix}"], row[f"upper{suffix}"], digits, errors)
    return supported(row[centre + suffix], sum(errors) / 2, digits), ends

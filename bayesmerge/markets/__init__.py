"""The building blocks of one period: static competition, investment, regressions and screens."""

import bayesmerge.numerics  # noqa: F401  (switches on double precision)

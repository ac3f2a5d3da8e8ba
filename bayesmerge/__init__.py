"""Bayesian estimation of dynamic oligopoly games.

    study = bayesmerge.load("sram")
    fit = study.fit()
    fit.compare()
    fit.welfare().summary()

Names are imported on first use, so that the command line can answer `--help` without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesmerge.errors import BayesmergeError, FitWarning, InputError, InputWarning, SolveError

if TYPE_CHECKING:
    from bayesmerge.fit import Fit, open_fit
    from bayesmerge.study import Study, load

__version__ = "0.2.0"
__all__ = [
    "BayesmergeError",
    "Fit",
    "FitWarning",
    "InputError",
    "InputWarning",
    "SolveError",
    "Study",
    "load",
    "open_fit",
]

_MODULES = {"Fit": "fit", "open_fit": "fit", "Study": "study", "load": "study"}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import_module(f"{__name__}.numerics")  # First, since it sets up JAX and NumPyro.
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

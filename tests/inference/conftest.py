import jax.numpy as jnp
import numpy as np
import pytest

from bayesmerge.games import Evidence, Game, Parameter
from bayesmerge.inference.posterior import Likelihood, Posterior
from bayesmerge.inference.unbounded import Priors


class Plain(Game):
    """A likelihood with no solver. Its settings are a function of the parameters in order, and their number."""

    def parameters(self, data):
        return [Parameter(f"x{index}", "") for index in range(self.settings[1])]

    def observe(self, parameters, data, policy, anchor=None):
        found = self.settings[0](jnp.stack([parameters[entry.name] for entry in self.parameters(data)]))
        return found if isinstance(found, Evidence) else Evidence(found, jnp.array(True))

    def anchor(self, *_):
        return None

    prepare = solve = outcomes = simulate = deviation_gain = None


@pytest.fixture(scope="session")
def posterior_of():
    """From a function that gives the sites, and priors for the free parameters and then for any outside ones."""

    def build(sites, priors, outside=()):
        names = tuple(f"x{index}" for index in range(len(priors) + len(outside)))
        free, held, medians = (
            names[: len(priors)],
            names[len(priors) :],
            Priors(outside).at_scores(np.zeros(len(outside))),
        )
        fixed = dict(zip(held, medians, strict=True))
        likelihood = Likelihood(Plain((sites, len(names))), free, fixed, None, None, outside=held)
        return Posterior(likelihood, Priors(priors), Priors(outside))

    return build

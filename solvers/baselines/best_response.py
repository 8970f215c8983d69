"""Best responses: each user for itself."""

import numpy as np

from massive_mimo_env.inputs.arrays import Ints
from massive_mimo_env.simulation.model import link_model
from massive_mimo_env.targets import Target, as_scenario
from solvers.optimum.suitability import BINS, FULL_BUFFERS, RATE_SUM, suits
from solvers.policies.base import Policy, RulePolicy

_BEST_RESPONSE_ROUNDS = 50
_RESPONSES_AT_ONCE = 2**20  # states × users × levels


@suits("A best response", BINS, FULL_BUFFERS, RATE_SUM)
def best_response_policy(scenario: Target) -> Policy:
    """In each state, every user maximises its own term of the objective against the others' powers.

    All start from the lowest level and respond at once, until no one moves: a Nash equilibrium. It ignores `min_rate`.
    A state that has not settled after 50 rounds keeps its last levels.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs links in bins, and no queues.
    """
    scenario = as_scenario(scenario)
    model = link_model(scenario)

    def respond(bins: Ints, levels: Ints) -> Ints:
        best = np.empty_like(levels)
        size = max(1, _RESPONSES_AT_ONCE // model.weights.size)
        for start in range(0, len(bins), size):
            rows = slice(start, start + size)
            best[rows] = (model.rates_at_every_level(bins[rows], levels[rows]) * model.weights).argmax(axis=-1)
        return best

    def equilibrium(bins: Ints) -> Ints:
        levels = np.zeros((len(bins), scenario.users), dtype=np.int64)
        moving = np.arange(len(bins))
        for _ in range(_BEST_RESPONSE_ROUNDS):
            responses = respond(bins[moving], levels[moving])
            moved = (responses != levels[moving]).any(axis=1)
            levels[moving] = responses
            moving = moving[moved]
            if not len(moving):
                break
        return levels

    return RulePolicy(scenario, equilibrium)

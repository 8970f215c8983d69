"""Best responses: each user for itself."""

import numpy as np

from massive_mimo_env.inputs.arrays import Ints
from massive_mimo_env.simulation.model import link_model
from solvers.basics.targets import Target, without_queues
from solvers.policies.base import Policy, RulePolicy

_BEST_RESPONSE_ROUNDS = 50
_RESPONSES_AT_ONCE = 2**20  # states × users × levels


def best_response_policy(scenario: Target) -> Policy:
    """In each state, every user maximises its own EE against the others' powers, and ignores `min_rate`.

    All start from the lowest level and respond at once, until no one moves: a Nash equilibrium. A
    state that has not settled after 50 rounds keeps its last levels.
    """
    scenario = without_queues(scenario, "A best response")
    model = link_model(scenario)

    def respond(bins: Ints, levels: Ints) -> Ints:
        best, size = np.empty_like(levels), max(1, _RESPONSES_AT_ONCE // model.consumed_mw.size)
        for start in range(0, len(bins), size):
            rows = slice(start, start + size)
            best[rows] = (model.rates_at_every_level(bins[rows], levels[rows]) / model.consumed_mw).argmax(axis=-1)
        return best

    def equilibrium(bins: Ints) -> Ints:
        levels, moving = np.zeros((len(bins), scenario.users), dtype=np.int64), np.arange(len(bins))
        for _ in range(_BEST_RESPONSE_ROUNDS):
            answer = respond(bins[moving], levels[moving])
            moved = (answer != levels[moving]).any(axis=1)
            levels[moving] = answer
            moving = moving[moved]
            if not len(moving):
                break
        return levels

    return RulePolicy(scenario, equilibrium)

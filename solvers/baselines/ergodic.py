"""The paper's comparison policy, which tries to meet `min_rate` in every single state."""

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env import Scenario
from solvers.basics.targets import Target, without_queues
from solvers.exact.expectation import BATCH
from solvers.exact.factored import factored_model
from solvers.exact.sweep import SCORE_RANGE, sweep, sweep_scores
from solvers.policies.table import TablePolicy


class ErgodicPolicy(TablePolicy):
    """A table with its `outage`: the share of slots in which no action meets every minimum rate."""

    def __init__(self, scenario: Scenario, actions: ArrayLike, outage: float) -> None:
        super().__init__(scenario, actions)
        self.outage = outage


def ergodic_policy(scenario: Target) -> ErgodicPolicy:
    """In each state, the best EE among the actions that meet `min_rate` there.

    Where none does, it takes the least total shortfall, then the best EE.
    """
    scenario = without_queues(scenario, "The ergodic policy")
    model, floors = factored_model(scenario), scenario.min_rates
    if not floors.any():
        return ErgodicPolicy(scenario, sweep(model, model.states, np.append(1.0, floors)).actions, 0.0)
    # One integer score ranks by shortfall in its high half and by EE in its low half, each to a relative
    # 1e-9. Shortfalls round up, so even the smallest loses to none.
    steps = int(SCORE_RANGE**0.5)
    efficiency = model.rates * model.per_mw[..., None]
    scores = (efficiency * ((steps - 1) / efficiency.max(axis=(1, 2)).sum())).astype(np.int64)
    shortfall = np.maximum(floors[:, None, None] - model.rates, 0)
    scores -= np.ceil(shortfall / floors.sum() * steps).astype(np.int64) * steps
    actions = sweep_scores(model, model.states, scores).actions
    outage = sum(
        weights @ (model.figures_at(states, actions[states])[:, 1:] < floors).any(axis=1)
        for states, _, weights in model.batches(BATCH)
    )
    return ErgodicPolicy(scenario, actions, min(float(outage), 1.0))

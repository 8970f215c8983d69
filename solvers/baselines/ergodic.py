"""The paper's comparison policy, which tries to meet `min_rate` in every single state."""

import numpy as np
from numpy.typing import ArrayLike

from massive_mimo_env import Scenario
from massive_mimo_env.targets import Target, as_scenario
from solvers.optimum.suitability import BINS, FULL_BUFFERS, LISTED_STATES, suits
from solvers.optimum.tabular.expectation import BATCH
from solvers.optimum.tabular.factored import factored_model
from solvers.optimum.tabular.sweep import SCORE_RANGE, Prices, sweep, sweep_scores
from solvers.policies.table import TablePolicy


class ErgodicPolicy(TablePolicy):
    """The table that `ergodic_policy` returns.

    Args:
        scenario: What the policy is for.
        actions: A flat joint action for each flat state.
        outage: The share of slots in which no action meets every minimum rate. It is kept as an attribute.
    """

    def __init__(self, scenario: Scenario, actions: ArrayLike, outage: float) -> None:
        super().__init__(scenario, actions)
        self.outage = outage


@suits("The ergodic policy", BINS, FULL_BUFFERS, LISTED_STATES)
def ergodic_policy(scenario: Target) -> ErgodicPolicy:
    """In each state, the best objective among the actions that meet `min_rate` there.

    Where none does, it takes the least total shortfall, then the best objective.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs links in bins, and no queues.

    Returns:
        The policy, with its `outage`.

    Raises:
        TooLargeError: The states cannot be listed.
    """
    scenario = as_scenario(scenario)
    model = factored_model(scenario)
    floors = scenario.min_rates
    if not floors.any():
        return ErgodicPolicy(scenario, sweep(model, model.states, Prices(floors)).actions, 0.0)
    # One integer score ranks by shortfall in its high half and by objective in its low half, each to a relative
    # 1e-9. Shortfalls round up, so even the smallest loses to none.
    steps = int(SCORE_RANGE**0.5)
    objective = model.rates * model.objective_weights[..., None] + model.savings[:, None]
    scores = (objective * ((steps - 1) / objective.max(axis=(1, 2)).sum())).astype(np.int64)
    shortfall = np.maximum(floors[:, None, None] - model.rates, 0)
    scores -= np.ceil(shortfall / floors.sum() * steps).astype(np.int64) * steps
    actions = sweep_scores(model, model.states, scores).actions
    outage = sum(
        weights @ (model.metrics_at(states, actions[states]).rates < floors).any(axis=1)
        for states, _, weights in model.batches(BATCH)
    )
    return ErgodicPolicy(scenario, actions, min(float(outage), 1.0))

"""The exact figures (EE, then each user's rate) of any policy, summed over all states."""

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints, digits, strides
from solvers.basics.progress import track
from solvers.exact.factored import FactoredModel
from solvers.policies.base import BlindPolicy, Policy
from solvers.policies.table import TablePolicy

BATCH = 2**14
_BATCH_ENTRIES = 2**23  # of probabilities over joint actions


def exact_figures(model: FactoredModel, policy: Policy, deterministic: bool) -> Floats:
    """Unless `deterministic`, the policy's own probabilities weigh its actions."""
    scenario = model.scenario
    if isinstance(policy, TablePolicy):
        return table_figures(model, policy, deterministic)
    if isinstance(policy, BlindPolicy):
        return policy.joint_probabilities(deterministic) @ model.constant_figures
    figures = np.zeros(1 + scenario.users)
    place = strides(scenario.power_levels, scenario.users)
    first = None if deterministic else policy.probabilities(np.zeros((1, scenario.links), dtype=np.int64))
    size = BATCH if first is None else min(BATCH, _BATCH_ENTRIES // first.size)
    with track("Evaluating", scenario.state_count) as bar:
        for states, bins, weights in model.batches(size):
            chances = None if deterministic else policy.probabilities(bins)
            if chances is None:
                figures += weights @ model.figures_at(states, policy.act(bins) @ place)
            else:
                figures += _weigh(model, states, weights, chances)
            bar.update(len(states))
    return figures


def table_figures(model: FactoredModel, policy: TablePolicy, deterministic: bool = False) -> Floats:
    figures = model.totals(model.states, policy.actions)
    for state, chances in ({} if deterministic else policy.randomised).items():
        actions = np.array([policy.actions[state], *chances])
        each = model.weighted_figures(model.states, np.full(len(actions), state), actions)
        figures += np.array([-1.0, *chances.values()]) @ each
    return figures


def _weigh(model: FactoredModel, states: Ints, weights: Floats, chances: Floats) -> Floats:
    """Figures for probabilities over joint actions (n, A), or over each user's levels (n, U, Q_A)."""
    users = model.scenario.users
    figures = np.zeros(1 + users)
    for user, own in enumerate(digits(states, model.width, users).T):
        for state in np.unique(own):
            rows = np.flatnonzero(own == state)
            # How often the user meets each of its local actions in this local state.
            use: np.ndarray
            if chances.ndim == 2:
                use = np.bincount(model.local[user], weights[rows] @ chances[rows])
            else:
                *first, last = model.links.transmitters[user]
                use = weights[rows, None]
                for sender in first:
                    use = (use[:, :, None] * chances[rows, sender, None]).reshape(len(rows), -1)
                use = (use.T @ chances[rows, last]).ravel()
            rate = use * model.rates[user, :, state]
            figures[0] += rate @ model.per_mw[user]
            figures[1 + user] += rate.sum()
    return figures

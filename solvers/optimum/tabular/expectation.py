"""The exact metrics of any policy without memory, as a sum over all states."""

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, Ints, digits, strides
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.tabular.factored import FactoredModel
from solvers.optimum.tabular.team import TeamPolicy
from solvers.policies.base import ConstantPolicy, Policy
from solvers.policies.table import TablePolicy
from solvers.progress import track

BATCH = 2**14
_BATCH_ENTRIES = 2**23  # of probabilities over joint actions


def exact_metrics(model: FactoredModel, policy: Policy, greedy: bool) -> Metrics:
    """A policy's metrics. Unless `greedy`, its own probabilities weigh its actions."""
    scenario = model.scenario
    if isinstance(policy, TablePolicy):
        return table_metrics(model, policy, greedy)
    if isinstance(policy, ConstantPolicy):
        return model.constant_metrics.weighted_sum(policy.joint_probabilities(greedy))
    if isinstance(policy, TeamPolicy) and scenario.initial_state is None:
        return policy.metrics(model, greedy)
    total = Metrics.without_queues(0.0, np.zeros(scenario.users), 0.0, 0.0)
    action_strides = strides(scenario.power_levels, scenario.users)
    example = None if greedy else policy.probabilities(np.zeros((1, scenario.links), dtype=np.int64))
    size = BATCH if example is None else min(BATCH, _BATCH_ENTRIES // example.size)
    with track("Evaluating", scenario.state_count) as bar:
        for states, observations, visits in model.batches(size):
            probabilities = None if greedy else policy.probabilities(observations)
            if probabilities is None:
                total += model.metrics_at(states, policy.act(observations) @ action_strides).weighted_sum(visits)
            else:
                total += _stochastic_metrics(model, states, visits, probabilities)
            bar.update(len(states))
    return total


def table_metrics(model: FactoredModel, policy: TablePolicy, greedy: bool = False) -> Metrics:
    """As `exact_metrics`: those of the likeliest actions, corrected in the few states where the table randomises."""
    total = model.totals(model.states, policy.actions)
    for state, probabilities in ({} if greedy else policy.randomised).items():
        actions = np.array([policy.actions[state], *probabilities])
        each = model.weighted_metrics(model.states, np.full(len(actions), state), actions)
        total += each.weighted_sum(np.array([-1.0, *probabilities.values()]))
    return total


def _stochastic_metrics(model: FactoredModel, states: Ints, visits: Floats, probabilities: Floats) -> Metrics:
    """What some states add, for probabilities over joint actions (n, actions) or over levels (n, users, levels)."""
    users = model.scenario.users
    objective = 0.0
    efficiency = 0.0
    rates = np.zeros(users)
    for user, local_states in enumerate(digits(states, model.width, users).T):
        for state in np.unique(local_states):
            rows = np.flatnonzero(local_states == state)
            frequencies = _local_action_frequencies(model, user, visits[rows], probabilities[rows])
            rate_by_action = frequencies * model.rates[user, :, state]
            objective += rate_by_action @ model.objective_weights[user]
            efficiency += rate_by_action @ model.efficiency_weights[user]
            rates[user] += rate_by_action.sum()
    if probabilities.ndim == 2:
        power_mw = visits @ probabilities @ model.action_powers_mw
    else:
        power_mw = visits @ (probabilities @ model.links.powers_mw).sum(axis=1)
    return Metrics.without_queues(objective - model.links.objective.power_price * power_mw, rates, efficiency, power_mw)


def _local_action_frequencies(model: FactoredModel, user: int, visits: Floats, probabilities: Floats) -> np.ndarray:
    """How often a user meets each of its local actions, in states with these visits and probabilities."""
    if probabilities.ndim == 2:
        return np.bincount(model.local_actions[user], visits @ probabilities)
    *senders, last_sender = model.links.transmitters[user]
    joint = visits[:, None]
    for sender in senders:
        joint = (joint[:, :, None] * probabilities[:, sender, None]).reshape(len(visits), -1)
    return (joint.T @ probabilities[:, last_sender]).ravel()

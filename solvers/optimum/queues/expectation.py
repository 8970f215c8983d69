"""The exact long-run metrics of any policy without memory, on a task with queues."""

from collections.abc import Iterator

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, places, strides
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.traffic.models import traffic_of
from solvers.optimum.queues.model import PolicyChain, PolicyRows, QueueModel
from solvers.optimum.solution import ExactMetrics
from solvers.policies.base import ConstantPolicy, Policy
from solvers.policies.table import TablePolicy
from solvers.progress import track

_SETTLED = 0.05  # relative distance from the long run
_BATCH = 2**14
_BATCH_ENTRIES = 2**22  # of probabilities over joint actions


def exact_metrics(model: QueueModel, policy: Policy, greedy: bool) -> ExactMetrics:
    """Unless `greedy`, the policy's own probabilities weigh its actions."""
    rows = _table_rows(policy, greedy) if isinstance(policy, TablePolicy) else _asked_rows(model, policy, greedy)
    chain = model.policy_chain(rows)
    metrics = model.metrics(chain)
    return ExactMetrics(metrics, _notes_on_settling(model, chain, metrics))


def agree(metrics: Metrics, others: Metrics, tolerance: float) -> bool:
    """Whether two sets of metrics have the same objective, rates and queue lengths, to a relative `tolerance`."""
    pairs = ((metrics.objective, others.objective), (metrics.rates, others.rates), (metrics.queues, others.queues))
    return all((np.abs(first - second) <= tolerance * np.abs(second)).all() for first, second in pairs)


def _notes_on_settling(model: QueueModel, chain: PolicyChain, long_run: Metrics) -> tuple[str, ...]:
    """Says so if an episode, which starts with empty queues, ends before it nears the long run."""
    scenario = model.scenario
    distribution = np.zeros(model.shape)
    if scenario.initial_state is None:
        distribution[:, 0] = 1 / model.shape[0]
    else:
        distribution[scenario.initial_state @ strides(scenario.link_states, scenario.links), 0] = 1.0
    steps = traffic_of(scenario).episode_steps
    for _ in range(steps):
        distribution = chain.chain.step(distribution.ravel())
        metrics = model.metrics_under(chain, distribution)
        if agree(metrics, long_run, _SETTLED):
            return ()
    return (
        f"These are long-run means, and no episode of {steps:,} slots reaches them, since the queues settle too "
        f"slowly. In its last slot the mean EE is {metrics.energy_efficiency:.3g}, and the longest mean delay "
        f"{metrics.delays_slots(scenario).max():.3g} slots.",
    )


def _table_rows(policy: TablePolicy, greedy: bool) -> Iterator[PolicyRows]:
    mixes = {} if greedy else policy.randomised
    options = max(map(len, mixes.values()), default=1)
    actions = np.zeros((len(policy.actions), options), np.int32)
    probabilities = np.zeros((len(policy.actions), options))
    actions[:, 0] = policy.actions
    probabilities[:, 0] = 1.0
    for state, mix in mixes.items():
        actions[state, : len(mix)] = list(mix)
        probabilities[state, : len(mix)] = list(mix.values())
    for start in range(0, len(actions), _BATCH):
        yield PolicyRows(actions[start : start + _BATCH], probabilities[start : start + _BATCH])


def _asked_rows(model: QueueModel, policy: Policy, greedy: bool) -> Iterator[PolicyRows]:
    scenario = model.scenario
    sizes = model.scenario.state_sizes
    size = _BATCH if greedy else max(1, min(_BATCH, _BATCH_ENTRIES // scenario.action_count))
    with track("Evaluating", scenario.state_count) as bar:
        for start in range(0, scenario.state_count, size):
            states = np.arange(start, min(start + size, scenario.state_count))[:, None] // places(sizes) % sizes
            bar.update(len(states))
            if isinstance(policy, ConstantPolicy):
                joint = policy.joint_probabilities(greedy)
                yield PolicyRows(np.flatnonzero(joint)[None], np.tile(joint[joint > 0], (len(states), 1)))
            elif (probabilities := None if greedy else policy.probabilities(states)) is None:
                actions = policy.act(states) @ strides(scenario.power_levels, scenario.users)
                yield PolicyRows.deterministic(actions)
            else:
                yield PolicyRows(np.arange(scenario.action_count)[None], _joint(probabilities))


def _joint(probabilities: Floats) -> Floats:
    """Probabilities over joint actions, from those or from each user's."""
    if probabilities.ndim == 2:
        return probabilities
    joint, *others = probabilities.swapaxes(0, 1)
    for own in others:
        joint = (joint[:, :, None] * own[:, None]).reshape(len(joint), -1)
    return joint

"""The exact long-run figures of any policy without memory, on a task with queues."""

from collections.abc import Iterator

import numpy as np

from massive_mimo_env.inputs.arrays import Floats, places, strides
from massive_mimo_env.tasks import episode_steps
from solvers.basics.progress import track
from solvers.policies.base import BlindPolicy, Policy
from solvers.policies.table import TablePolicy
from solvers.programs.solution import ExactFigures, delays_of
from solvers.queues.model import Plan, QueueModel, Rows

_SETTLED = 0.05  # relative distance from the long run
_BATCH = 2**14
_BATCH_ENTRIES = 2**22  # of probabilities over joint actions


def exact_figures(model: QueueModel, policy: Policy, greedy: bool) -> ExactFigures:
    """Unless `greedy`, the policy's own probabilities weigh its actions."""
    rows = _table_rows(policy, greedy) if isinstance(policy, TablePolicy) else _asked_rows(model, policy, greedy)
    plan = model.plan(rows)
    figures = model.figures(plan)
    return ExactFigures(figures, _notes_on_settling(model, plan, figures))


def _notes_on_settling(model: QueueModel, plan: Plan, long_run: Floats) -> tuple[str, ...]:
    """Says so if an episode, which starts with empty queues, ends before it nears the long run."""
    scenario = model.scenario
    distribution = np.zeros(model.shape)
    if scenario.initial_state is None:
        distribution[:, 0] = 1 / model.shape[0]
    else:
        distribution[scenario.initial_state @ strides(scenario.link_states, scenario.links), 0] = 1.0
    compared = slice(0, 1 + 2 * scenario.users)
    steps = episode_steps(scenario)
    for _ in range(steps):
        distribution = plan.chain.step(distribution.ravel())
        figures = model.figures_under(plan, distribution)
        if np.allclose(figures[compared], long_run[compared], rtol=_SETTLED, atol=0):
            return ()
    return (
        f"These are long-run figures, and no episode of {steps:,} slots reaches them, since the queues settle too "
        f"slowly. In its last slot the mean EE is {figures[0]:.3g}, and the longest mean delay "
        f"{delays_of(scenario, figures).max():.3g} slots.",
    )


def _table_rows(policy: TablePolicy, greedy: bool) -> Iterator[Rows]:
    mixes = {} if greedy else policy.randomised
    options = max(map(len, mixes.values()), default=1)
    actions, chances = np.zeros((len(policy.actions), options), np.int32), np.zeros((len(policy.actions), options))
    actions[:, 0], chances[:, 0] = policy.actions, 1.0
    for state, mix in mixes.items():
        actions[state, : len(mix)], chances[state, : len(mix)] = list(mix), list(mix.values())
    for start in range(0, len(actions), _BATCH):
        yield actions[start : start + _BATCH], chances[start : start + _BATCH]


def _asked_rows(model: QueueModel, policy: Policy, greedy: bool) -> Iterator[Rows]:
    scenario, sizes = model.scenario, model.scenario.state_sizes
    size = _BATCH if greedy else max(1, min(_BATCH, _BATCH_ENTRIES // scenario.action_count))
    with track("Evaluating", scenario.state_count) as bar:
        for start in range(0, scenario.state_count, size):
            states = np.arange(start, min(start + size, scenario.state_count))[:, None] // places(sizes) % sizes
            bar.update(len(states))
            if isinstance(policy, BlindPolicy):
                joint = policy.joint_probabilities(greedy)
                yield np.flatnonzero(joint)[None], np.tile(joint[joint > 0], (len(states), 1))
            elif (chances := None if greedy else policy.probabilities(states)) is None:
                actions = policy.act(states) @ strides(scenario.power_levels, scenario.users)
                yield actions[:, None], np.ones((len(states), 1))
            else:
                yield np.arange(scenario.action_count)[None], _joint(chances)


def _joint(chances: Floats) -> Floats:
    """Probabilities over joint actions, from those or from each user's."""
    if chances.ndim == 2:
        return chances
    joint, *others = chances.swapaxes(0, 1)
    for own in others:
        joint = (joint[:, :, None] * own[:, None]).reshape(len(joint), -1)
    return joint

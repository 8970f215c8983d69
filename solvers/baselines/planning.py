"""The reference policy for queues in large networks, and two versions of it that coordinate less."""

import numpy as np
from typing_extensions import override

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats, Observations
from massive_mimo_env.simulation.network import network_of
from massive_mimo_env.targets import Target, as_task
from solvers.optimum.large_queues import method as traffic
from solvers.optimum.large_queues.fitting import fit_policy
from solvers.optimum.large_queues.method import REFERENCE_POLICY
from solvers.optimum.large_queues.policy import AscentPolicy
from solvers.optimum.large_queues.simulation import QueueSimulation
from solvers.optimum.large_queues.values import UserValues
from solvers.optimum.sampling import TUNING, stream
from solvers.optimum.suitability import suits

_AVERAGED_STEPS = 32  # in each env, for mean powers and harms


@suits("The reference policy", *REFERENCE_POLICY)
def adp_policy(scenario: Target) -> AscentPolicy:
    """The reference policy with queues, which scores 1. It is strong, but not optimal.

    It comes from approximate dynamic programming (ADP): each user has a value for the backlog that it leaves, and each
    slot maximises the reward plus those values.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs queues, on one drop of the block channel.

    Returns:
        The policy.

    Raises:
        InfeasibleError: No policy that meets the limits was found.
    """
    task = as_task(scenario)
    return traffic.score_reference(task.solved_task).bracket.fit.policy(task)


@suits("Selfish planning", *REFERENCE_POLICY)
def selfish_adp_policy(scenario: Target) -> AscentPolicy:
    """Each user plans for its own queue, at the score's multipliers, and ignores the interference that it causes.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs queues, on one drop of the block channel.

    Returns:
        The policy. In each slot the users respond to each other until none moves.
    """
    task = as_task(scenario)
    multipliers = traffic.score_reference(task.solved_task).multipliers
    return fit_policy(task.solved_task, stream(1, TUNING), multipliers, selfish=True).policy(task, selfish=True)


class CellPolicy(AscentPolicy):
    """Each cell chooses its own users' levels, from its own links and queues alone.

    Args:
        task: What the policy is for.
        values: What to maximise. Their `level_costs` stand for the harm done to other cells.
        mean_powers_mw: What each cell assumes of the other cells' users.
    """

    def __init__(self, task: Task, values: UserValues, mean_powers_mw: Floats) -> None:
        super().__init__(task, values)
        self._starts = self._starts[:1]  # choosing among several results would need all cells' values
        transmitters = network_of(task.scenario).transmitters
        cells = transmitters // task.scenario.users_per_cell
        self._inside = cells == cells[:, :1]
        self._outside_powers_mw = np.where(self._inside, 0.0, mean_powers_mw[transmitters])

    @override
    def known_gains(self, observations: Observations) -> Floats:
        gains = super().known_gains(observations)
        noise = 1 + (gains * self._outside_powers_mw).sum(axis=-1, keepdims=True)
        return gains * self._inside / noise


@suits("Per-cell planning", *REFERENCE_POLICY)
def per_cell_adp_policy(scenario: Target) -> CellPolicy:
    """The reference policy without any exchange between cells: each sees only its own links and queues.

    Beforehand, each cell is told the reference's values for its own users, the other users' mean powers, and the mean
    harm that each of its power levels does to other cells.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. It needs queues, on one drop of the block channel.
    """
    task = as_task(scenario)
    central = adp_policy(task)
    simulation = QueueSimulation(task.solved_task, stream(2, TUNING))
    simulation.run(central, _AVERAGED_STEPS)
    records = simulation.run(central, _AVERAGED_STEPS, planned_steps=_AVERAGED_STEPS)
    mean_powers_mw = np.mean([record.powers_mw for record in records], axis=0)
    all_harm = np.mean([record.harms for record in records], axis=0)
    records = simulation.run(
        CellPolicy(task, central.values, mean_powers_mw), _AVERAGED_STEPS, planned_steps=_AVERAGED_STEPS
    )
    harm_within_cell = np.mean([record.harms for record in records], axis=0)
    return CellPolicy(task, central.values._replace(level_costs=all_harm - harm_within_cell), mean_powers_mw)

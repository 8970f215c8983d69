"""Running an `AscentPolicy` in the env's own simulator, on all cores, to see what becomes of each queue."""

from typing import NamedTuple

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.compiling import vectorised
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.outcomes import OutcomeColumns, full_buffer_metrics
from massive_mimo_env.simulation.simulator import Simulator
from massive_mimo_env.state import queues_of
from solvers.optimum.large_queues import ascent
from solvers.optimum.large_queues.chains import QueueCounts
from solvers.optimum.large_queues.policy import AscentPolicy
from solvers.optimum.large_queues.values import UserValues, add_service, objective_per_packet, slot_value
from solvers.optimum.sampling import RateHistogram
from solvers.optimum.threads import map_in_threads

GROUPS = 8
"""Of envs. They are independent, so their spread gives an error."""
ENVS_PER_GROUP = 8
_BATCH_LINKS = 2**15  # in a batch's step. With fewer, the threads would wait for each other's Python.
_WARM_UP_AFTER_NEW_DROP = 40  # slots


class GroupRecord(NamedTuple):
    """What one group of envs has seen."""

    counts: QueueCounts
    """Of the slots as they were run."""
    planned: QueueCounts
    """Of each user's best level at every queue length, with the harm to others taken off its objective."""
    rates: RateHistogram
    harms: Floats
    """Shape (users, levels): the mean harm of each level in the planned slots, over that of the lowest."""
    powers_mw: Floats
    """Each user's mean power."""
    env_sums: Metrics
    """A row for each env: the sums over its slots."""
    squared_queues: Floats
    """A row for each env: the sums of the squared queue lengths."""


class QueueSimulation:
    """Envs that go on from one run to the next, whichever policy drives them.

    Args:
        task: What to simulate.
        rng: The source of all their randomness.

    Attributes:
        began_full: For each env of each group in turn, whether its queues were full at first, and not empty.
    """

    def __init__(self, task: Task, rng: np.random.Generator) -> None:
        self._task = task
        self._columns = OutcomeColumns(task.scenario)
        # A thread steps one batch of groups. Each has its own generator, so no result depends on the threads.
        batches = 1
        while batches < GROUPS and GROUPS * ENVS_PER_GROUP * task.scenario.links > batches * _BATCH_LINKS:
            batches *= 2
        self._batches = []
        for own_rng in rng.spawn(batches):
            envs = GROUPS * ENVS_PER_GROUP // batches
            simulator = Simulator(task.scenario, task.channel, (envs,), mixed_starts=True)
            simulator.reset(own_rng)
            self._batches.append((simulator, own_rng))
        first_states = np.vstack([simulator.state for simulator, _ in self._batches])
        self.began_full = queues_of(task.scenario, first_states)[:, 0] > 0

    def run(
        self, policy: AscentPolicy, steps: int, planned_steps: int = 0, seen_harm: float = 1.0
    ) -> list[GroupRecord]:
        """Take steps in every env.

        Args:
            policy: What chooses the levels.
            steps: How many.
            planned_steps: In so many first steps, also work out each user's alternatives.
            seen_harm: The share of the harm to others that those plans count.

        Returns:
            A record for each group.
        """

        def run_batch(batch: tuple[Simulator, np.random.Generator]) -> list[GroupRecord]:
            return self._run_batch(*batch, policy, steps, planned_steps, seen_harm)

        return [record for records in map_in_threads(run_batch, self._batches, "Simulating") for record in records]

    def _run_batch(
        self,
        simulator: Simulator,
        rng: np.random.Generator,
        policy: AscentPolicy,
        steps: int,
        planned_steps: int,
        seen_harm: float,
    ) -> list[GroupRecord]:
        scenario = self._task.scenario
        model = self._task.model
        if scenario.roaming:  # one drop is not the long run
            simulator.reset(rng)
            for _ in range(_WARM_UP_AFTER_NEW_DROP):
                simulator.step(policy.decide(simulator.state), rng)

        (envs,) = simulator.batch
        groups = [slice(first, first + ENVS_PER_GROUP) for first in range(0, envs, ENVS_PER_GROUP)]
        plans = [QueueCounts.empty(scenario) for _ in groups]
        packet_values = objective_per_packet(scenario)
        harms = np.zeros((envs, *model.weights.shape))
        shape = (steps, envs, scenario.users)
        queues = np.empty(shape, np.int64)
        levels = np.empty(shape, np.int64)
        channel_rates = np.empty(shape)
        outcomes = np.empty((steps, envs, self._columns.width))
        for step in range(steps):
            state = simulator.state
            queues[step] = queues_of(scenario, state)
            gains = policy.known_gains(state)
            levels[step] = policy.levels_for(gains, queues[step])
            if step < planned_steps:
                options = ascent.alternatives(
                    gains, queues[step], levels[step], model.transmitters, model.powers_mw, policy.values
                )
                harms += (options.harms - options.harms[..., :1]) / planned_steps
                for group, plan in zip(groups, plans, strict=True):
                    seen_harms = seen_harm * options.harms[group]
                    capacities = options.capacities[group]
                    _plan(policy.values, capacities, seen_harms, packet_values, plan.service, plan.objective)
            outcomes[step] = simulator.step(levels[step], rng)
            channel_rates[step] = full_buffer_metrics(simulator.offered).rates

        def record_of(group: slice, plan: QueueCounts) -> GroupRecord:
            rows = (-1, scenario.users)
            counts = QueueCounts.empty(scenario)
            capacities = channel_rates[:, group] / scenario.packet_sizes
            counts.add(
                scenario, queues[:, group].reshape(rows), levels[:, group].reshape(rows), capacities.reshape(rows)
            )
            metrics = self._columns.metrics(outcomes[:, group])
            histogram = RateHistogram()
            histogram.add(metrics.rates.reshape(rows))
            return GroupRecord(
                counts=counts,
                planned=plan,
                rates=histogram,
                harms=harms[group].mean(axis=0),
                powers_mw=model.powers_mw[levels[:, group]].mean(axis=(0, 1)),
                env_sums=metrics.sum(),
                squared_queues=(metrics.queues**2).sum(axis=0),
            )

        return [record_of(group, plan) for group, plan in zip(groups, plans, strict=True)]


@vectorised
def _plan(
    values: UserValues, capacities: Floats, harms: Floats, packet_values: Floats, service: Floats, objective: Floats
) -> None:
    """Count, for every queue length that a user might have had, the level with the most F less harm."""
    slots, users, levels = capacities.shape
    for slot in range(slots):
        for user in range(users):
            for queue in range(service.shape[1]):
                best_level = 0
                best_value = -np.inf
                for level in range(levels):
                    value = (
                        slot_value(values, user, queue, level, capacities[slot, user, level]) - harms[slot, user, level]
                    )
                    if value > best_value:
                        best_level = level
                        best_value = value
                sent = add_service(service[user, queue], queue, capacities[slot, user, best_level])
                objective[user, queue] += sent * packet_values[user, best_level] - harms[slot, user, best_level]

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
from solvers.optimum.traffic import ascent
from solvers.optimum.traffic.chains import QueueCounts
from solvers.optimum.traffic.policy import AscentPolicy
from solvers.optimum.traffic.values import UserValues, add_service, objective_per_packet, slot_value
from solvers.utils.sampling import RateHistogram
from solvers.utils.threads import map_in_threads

GROUPS = 8
"""Of envs. Each has a generator of its own, so results do not depend on the number of threads."""
ENVS_PER_GROUP = 8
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
        self._groups = []
        for own_rng in rng.spawn(GROUPS):
            simulator = Simulator(task.scenario, task.channel, (ENVS_PER_GROUP,), mixed_starts=True)
            simulator.reset(own_rng)
            self._groups.append((simulator, own_rng))
        first_states = np.vstack([simulator.state for simulator, _ in self._groups])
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
        """

        def run_group(group: tuple[Simulator, np.random.Generator]) -> GroupRecord:
            return self._run_group(*group, policy, steps, planned_steps, seen_harm)

        return map_in_threads(run_group, self._groups, "Simulating")

    def _run_group(
        self,
        simulator: Simulator,
        rng: np.random.Generator,
        policy: AscentPolicy,
        steps: int,
        planned_steps: int,
        seen_harm: float,
    ) -> GroupRecord:
        scenario = self._task.scenario
        model = self._task.model
        if scenario.roaming:  # one drop is not the long run
            simulator.reset(rng)
            for _ in range(_WARM_UP_AFTER_NEW_DROP):
                simulator.step(policy.decide(simulator.state), rng)

        planned = QueueCounts.empty(scenario)
        packet_values = objective_per_packet(scenario)
        harms = np.zeros(model.weights.shape)
        shape = (steps, ENVS_PER_GROUP, scenario.users)
        queues = np.empty(shape, np.int64)
        levels = np.empty(shape, np.int64)
        channel_rates = np.empty(shape)
        outcomes = np.empty((steps, ENVS_PER_GROUP, self._columns.width))
        for step in range(steps):
            state = simulator.state
            queues[step] = queues_of(scenario, state)
            levels[step] = policy.decide(state)
            offered = self._task.channel_type.compute_outcomes(model, simulator.gains, levels[step])
            channel_rates[step] = full_buffer_metrics(offered).rates
            if step < planned_steps:
                gains = policy.known_gains(state)
                options = ascent.alternatives(
                    gains, queues[step], levels[step], model.transmitters, model.powers_mw, policy.values
                )
                _plan(
                    policy.values,
                    options.capacities,
                    seen_harm * options.harms,
                    packet_values,
                    planned.service,
                    planned.objective,
                )
                harms += (options.harms - options.harms[..., :1]).mean(axis=0) / planned_steps
            outcomes[step] = simulator.step(levels[step], rng)

        rows = (-1, scenario.users)
        counts = QueueCounts.empty(scenario)
        counts.add(
            scenario, queues.reshape(rows), levels.reshape(rows), channel_rates.reshape(rows) / scenario.packet_sizes
        )
        histogram = RateHistogram()
        metrics = self._columns.metrics(outcomes)
        histogram.add(metrics.rates.reshape(rows))
        mean_powers_mw = model.powers_mw[levels].mean(axis=(0, 1))
        squared_queues = (metrics.queues**2).sum(axis=0)
        return GroupRecord(counts, planned, histogram, harms, mean_powers_mw, metrics.sum(), squared_queues)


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

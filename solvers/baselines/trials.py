"""Trying out a policy while it is tuned: exactly where that is quick, and otherwise on slots that no score uses."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import limits
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.outcomes import OutcomeColumns, full_buffer_metrics
from massive_mimo_env.simulation.simulator import Simulator
from solvers.errors import SlowMixingError
from solvers.optimum.dispatch import exact_method_for, why_not_exact
from solvers.optimum.large_queues.chains import QueueCounts
from solvers.optimum.large_queues.method import FEW_QUEUE_VALUES
from solvers.optimum.large_queues.tuning import size_effort, worst_misses
from solvers.optimum.per_slot.symmetry import class_means, classes_of
from solvers.optimum.recorded.expectation import can_sum, exact_metrics
from solvers.optimum.sampling import TUNING, sample_slots, stream
from solvers.optimum.suitability import KNOWN_MODEL, LISTED_SLOTS, LISTED_STATES
from solvers.policies.base import Policy
from solvers.policies.table_size import summed_states

_MOST_ROUGH_EXACT_STATES = 2**12  # with queues
_MOST_FINE_EXACT_STATES = 2**18
_ROUGH_SLOTS = 1000  # without queues
_FINE_SLOTS = 16_000
_WARM_UP_STEPS = 80
_ROUGH_BATCH = (32, 100)  # envs and counted steps, with queues
_FINE_BATCH = (128, 400)
_SEEDS = 100  # where this module's seeds start among those for tuning


def user_misses(scenario: Scenario, metrics: Metrics) -> Floats:
    """For each user, about the share by which it misses its worst limit. It is negative where all are met."""
    if scenario.queues:
        return worst_misses(scenario, metrics)
    return 1 - np.divide(
        metrics.rates, scenario.min_rates, out=np.full(scenario.users, 2.0), where=scenario.min_rates > 0
    )


class Trials:
    """Gives the long-run metrics of policies without memory. Without queues, on listed states, they must be constant.

    They must treat interchangeable users alike, whose rates are pooled.

    Attributes:
        task: What they are tried on.
    """

    def __init__(self, task: Task) -> None:
        self.task = task
        scenario = task.scenario
        self._can_be_exact = LISTED_STATES.is_met_by(task) and why_not_exact(task) is None
        self._listed_slots = summed_states(task) if LISTED_SLOTS.is_met_by(task) else math.inf
        # Few users make a slot cheap, and many make it dear.
        self._effort = max(size_effort(scenario), min(8.0, 16 / scenario.users))

    def is_exact(self, fine: bool) -> bool:
        """Whether a trial of this kind is a sum over all states."""
        scenario = self.task.scenario
        most_states = _MOST_FINE_EXACT_STATES if fine else _MOST_ROUGH_EXACT_STATES
        return self._can_be_exact and (not scenario.queues or scenario.state_count <= most_states)

    def metrics(self, policy: Policy, fine: bool, seed: int) -> Metrics:
        """A `fine` trial has a larger sample. Trials with one seed meet the same channels and arrivals."""
        if self.is_exact(fine):
            with suppress(SlowMixingError):  # a simulation can still rank it
                return exact_method_for(self.task).evaluate(self.task.scenario, policy, False).metrics
        usual_slots = _FINE_SLOTS if fine else _ROUGH_SLOTS
        if self._listed_slots <= usual_slots and can_sum(self.task, policy, greedy=False):
            return exact_metrics(self.task, policy, greedy=False)
        rng, own_rng = stream(_SEEDS + seed, TUNING).spawn(2)
        if self.task.traffic.has_queues:
            return self._simulated(policy, *(_FINE_BATCH if fine else _ROUGH_BATCH), rng, own_rng)
        slots = math.ceil(self._effort * usual_slots)
        sums = [
            full_buffer_metrics(channel.outcomes(policy.act(channel.observations, own_rng))).sum()
            for channel in sample_slots(self.task, slots, rng)
        ]
        means = Metrics.stack(sums).sum().scaled(1 / slots)
        # The worst of many interchangeable users would seem to miss its rate by noise alone.
        classes = classes_of(self.task.scenario)
        return replace(means, rates=class_means(classes, means.rates)[classes])

    def _simulated(
        self, policy: Policy, envs: int, steps: int, rng: np.random.Generator, own_rng: np.random.Generator
    ) -> Metrics:
        task = self.task
        scenario = task.scenario
        room = limits.BATCH_ENTRIES // task.channel_type.entries_with_delay(scenario)
        simulator = Simulator(scenario, task.channel, (max(1, min(room, math.ceil(self._effort * envs))),))
        simulator.reset(rng)
        columns = OutcomeColumns(scenario)
        # With known arrivals, each queue's own chain gives its means with far less noise.
        has_chains = KNOWN_MODEL.is_met_by(task) and FEW_QUEUE_VALUES.is_met_by(task) and not scenario.roaming
        counts = QueueCounts.empty(scenario) if has_chains else None
        means = []
        for step in range(-_WARM_UP_STEPS, steps):
            levels = policy.act(simulator.state, own_rng)
            slots = columns.metrics(simulator.step(levels, rng))
            if step >= 0:
                means.append(slots.mean())
                if counts:
                    counts.add(scenario, slots.queues.astype(np.int64), levels, slots.rates / scenario.packet_sizes)
        plain = Metrics.stack(means).mean()
        if counts is None:
            return plain
        steady = counts.metrics(scenario)
        return replace(plain, rates=steady.rates, queues=steady.queues, dropped=steady.dropped)

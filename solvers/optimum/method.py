"""`Method`: how one kind of task is solved and evaluated. `solvers.optimum.dispatch` finds that of a task."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.simulation.metrics import Metrics
from solvers.optimum.score_reference import ScoreReference
from solvers.optimum.solution import ExactMetrics, Solution
from solvers.optimum.suitability import LISTED_STATES
from solvers.policies.base import Policy

_LEFT_OUT = 1e-4  # of the weight of all slots, beyond the end of an episode
_RELAXATIONS = 50  # in a stretch of slots that counts as independent of the next
_START_RELAXATIONS = 7  # leave a thousandth of the effect of `initial_state`
_NEVER = 2**62


@dataclass(frozen=True)
class Horizon:
    """How the slots of an episode add up to a task's metrics."""

    steps: int
    """The length of the task's own episodes."""
    independent_after: int
    """A stretch of so many slots says next to nothing about the next."""
    discount: float = 1.0
    """The weight of each slot against the one before."""
    warm_up: int = 0
    """At least so many first slots do not count. If there are any, the episodes themselves decide how many."""
    start_memory: int = 0
    """For so many slots the links remember `initial_state`, where that is no part of the task's metrics."""

    @property
    def shortest(self) -> int:
        """The fewest slots of an episode that can give the right metrics."""
        if self.discount == 1:
            return self.warm_up + 1
        return int(np.ceil(np.log(_LEFT_OUT) / np.log(max(self.discount, _LEFT_OUT))))


def channel_memory(task: Task, relaxations: int = _RELAXATIONS) -> int:
    """After how many slots the slowest link has all but forgotten its state."""
    channel = task.channel_type
    delay = 0 if channel.models_delay else task.scenario.csi_delay_slots  # an old observation is a memory too
    return int(min(relaxations * (channel.relaxation_slots(task.scenario) + delay), _NEVER))


def horizon_of(task: Task) -> Horizon:
    """With queues, a task's metrics are long-run means. Without, all slots count alike unless the start is fixed."""
    steps = task.traffic.episode_steps
    if not task.traffic.has_queues:
        discount = 1.0 if task.scenario.initial_state is None else task.scenario.discount
        return Horizon(steps, channel_memory(task), discount)
    start_memory = 0 if task.scenario.initial_state is None else channel_memory(task, _START_RELAXATIONS)
    memory = channel_memory(task) if task.traffic.distribution() else _NEVER  # other arrivals may have any memory
    return Horizon(steps, max(memory, steps), warm_up=steps // 10, start_memory=start_memory)


class Method(ABC):
    """The solver of one kind of task."""

    has_queues: ClassVar[bool]
    """Whether its tasks have queues."""

    def covers(self, task: Task) -> bool:
        """Whether the task is of its kind. An `ExactMethod` takes those whose states can be listed."""
        is_listed = LISTED_STATES.is_met_by(task)
        return task.traffic.has_queues == self.has_queues and is_listed == isinstance(self, ExactMethod)

    def follows_model(self, task: Task) -> bool:
        """Whether the metrics that it computes are the true ones on the task's channel."""
        return task.channel_type.follows_model(task.scenario)

    def why_no_score_reference(self, task: Task) -> str | None:
        """The reason why the optimum is out of its reach, if it is."""
        return None

    @abstractmethod
    def score_reference(self, task: Task) -> ScoreReference:
        """On a channel with bins, that of the finite-state model. It raises what `solve` raises."""


class ExactMethod(Method):
    """A method that lists the states, and so can evaluate a policy exactly."""

    @abstractmethod
    def solve(self, scenario: Scenario, use_cache: bool) -> Solution:
        """See `solvers.solve`."""

    @abstractmethod
    def highest_common_rate(self, scenario: Scenario) -> float:
        """See `solvers.highest_common_rate`."""

    @abstractmethod
    def constant_metrics(self, scenario: Scenario) -> Metrics:
        """A row of metrics for each joint action, when it is taken in every state."""

    def can_evaluate(self, scenario: Scenario, policy: Policy, greedy: bool) -> bool:
        """Whether `evaluate` takes this policy without memory."""
        return True

    @abstractmethod
    def evaluate(self, scenario: Scenario, policy: Policy, greedy: bool) -> ExactMetrics:
        """The exact metrics of a policy without memory. If `greedy`, it takes its likeliest actions."""


def why_too_many_to_score(most_users: int) -> str:
    """Why a task whose optimum can be sampled has no scores, and what to do instead."""
    return (
        f"scores stop at {most_users} users, since a first one would take many minutes. Compare the objective with "
        "that of solvers.estimate_optimum, or of massive-mimo solve --sampled"
    )

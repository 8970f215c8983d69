"""`Method`: how one kind of task is solved and summed. Nothing above `solvers.optima` knows the kinds."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.simulation.channels import CHANNELS
from massive_mimo_env.tasks import EPISODE_STEPS
from solvers.policies.base import Policy
from solvers.programs.solution import ExactFigures, Solution
from solvers.programs.yardstick import Yardstick

_LEFT_OUT = 1e-4  # of the weight of all slots, beyond the end of an episode
_RELAXATIONS = 50  # in a stretch of slots that counts as independent of the next
_NEVER = 2**62


@dataclass(frozen=True)
class Horizon:
    """How the slots of an episode add up to a task's figures."""

    steps: int
    """The length of the task's own episodes."""
    independent_after: int
    """A stretch of so many slots says next to nothing about the next."""
    discount: float = 1.0
    warm_up: int = 0
    """At least so many first slots do not count. If there are any, what was played decides how many."""
    start_memory: int = 0
    """For so many slots the links remember `initial_state`, where that is no part of the task's figures."""

    @property
    def shortest(self) -> int:
        """The fewest slots of an episode that can give the right figures."""
        if self.discount == 1:
            return self.warm_up + 1
        return int(np.ceil(np.log(_LEFT_OUT) / np.log(max(self.discount, _LEFT_OUT))))


def channel_memory(task: Task, relaxations: int = _RELAXATIONS) -> int:
    """After how many slots the slowest link has all but forgotten its state."""
    return int(min(relaxations * CHANNELS[task.channel].relaxation_slots(task.scenario), _NEVER))


def slot_horizon(task: Task) -> Horizon:
    """Without queues. From a stationary start every slot has the same law, so all count alike."""
    discount = 1.0 if task.scenario.initial_state is None else task.scenario.discount
    return Horizon(EPISODE_STEPS, channel_memory(task), discount)


class Method(ABC):
    """A task's figures are its means per slot: EE, each user's rate, and any queues and drops."""

    independent_slots: bool
    """Whether no action moves the state, so that a policy without memory can be judged slot by slot."""

    @abstractmethod
    def covers(self, task: Task) -> bool: ...

    @abstractmethod
    def horizon(self, task: Task) -> Horizon: ...

    @abstractmethod
    def follows_model(self, task: Task) -> bool:
        """Whether the figures that it computes are the true ones on the task's channel."""

    @abstractmethod
    def why_no_yardstick(self, task: Task) -> str | None:
        """The reason why the optimum is out of its reach, if it is."""

    @abstractmethod
    def yardstick(self, task: Task) -> Yardstick:
        """On a channel with bins, that of the finite-state model. Raises what `solve` raises."""


class ListingMethod(Method):
    """One that lists the states, and so can sum over them."""

    @abstractmethod
    def solve(self, scenario: Scenario, use_cache: bool) -> Solution: ...

    @abstractmethod
    def highest_common_rate(self, scenario: Scenario) -> float: ...

    @abstractmethod
    def constant_figures(self, scenario: Scenario) -> Floats:
        """A row of figures for each joint action."""

    @abstractmethod
    def figures(self, scenario: Scenario, policy: Policy, greedy: bool) -> ExactFigures:
        """The exact figures of a policy without memory."""

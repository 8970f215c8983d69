"""The method for tasks with queues."""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints, places, strides
from massive_mimo_env.tasks import episode_steps
from solvers.basics.errors import SlowMixingError
from solvers.basics.size import require_listable, why_too_large
from solvers.policies.base import Policy
from solvers.programs import cache
from solvers.programs.method import Horizon, ListingMethod, channel_memory
from solvers.programs.solution import ExactFigures, Solution
from solvers.programs.yardstick import Yardstick
from solvers.queues import optimum
from solvers.queues.expectation import exact_figures
from solvers.queues.model import queue_model
from solvers.queues.planning import Planner, Prices

_START_RELAXATIONS = 7  # leave a thousandth of the effect of `initial_state`
_REGRET_ERROR = 1e-4  # the most by which rough values may move a played score


@dataclass(frozen=True, eq=False)
class QueueYardstick(Yardstick):
    """A slot's regret is max_a Q*(s, a) − Q*(s, a played). Q* is worked out when it is first needed."""

    actions: Any = field(default=None, repr=False)
    """The optimum's, from which policy iteration has little left to do."""

    @cached_property
    def _values(self) -> tuple[Floats, Floats]:
        model = queue_model(self.task.scenario)
        planner = Planner(model)
        planner.policy = model.plan_of(self.actions)
        planner.plan(Prices.of(model, self.multipliers, model.scenario.max_delays), 1e-8 * float(self.figures[0]))
        if planner.spread > _REGRET_ERROR * self.span:
            raise SlowMixingError(
                "the queues settle too slowly for the value of each action to be computed: reduce buffer_packets."
            )
        return planner.best.ravel(), planner.worth.ravel()

    def regret(self, states: Ints, gains: np.ndarray, levels: Ints) -> Floats:
        scenario, (best, worth) = self.task.scenario, self._values
        flat, actions = states @ places(scenario.state_sizes), levels @ strides(scenario.power_levels, scenario.users)
        means, drain = queue_model(scenario).service(flat, actions[:, None], np.ones((len(flat), 1)))
        return best[flat] - means[0] - drain @ worth

    def policy(self) -> Policy:
        return Queueing().solve(self.task.scenario, use_cache=True).policy


@lru_cache(maxsize=8)
def _yardstick(task: Task) -> Yardstick:
    require_listable(task)
    method = Queueing()
    solution = method.solve(task.scenario, use_cache=True)
    return QueueYardstick.of(task, solution, method.constant_figures(task.scenario), actions=solution.policy.actions)


class Queueing(ListingMethod):
    independent_slots = False

    def covers(self, task: Task) -> bool:
        return task.scenario.queues > 0

    def why_no_yardstick(self, task: Task) -> str | None:
        return (
            why_too_large(task) and "the optimum is not known: queues have none yet where the states cannot be listed"
        )

    def horizon(self, task: Task) -> Horizon:
        steps = episode_steps(task.scenario)
        start_memory = 0 if task.scenario.initial_state is None else channel_memory(task, _START_RELAXATIONS)
        return Horizon(steps, max(channel_memory(task), steps), warm_up=steps // 10, start_memory=start_memory)

    def follows_model(self, task: Task) -> bool:
        return task.channel == "fsmc"  # a queue feels each slot's own rate, and not only the mean in its bin

    def solve(self, scenario: Scenario, use_cache: bool) -> Solution:
        return cache.solved(scenario, optimum.solve, use_cache)

    def highest_common_rate(self, scenario: Scenario) -> float:
        return optimum.highest_common_rate(scenario)

    def yardstick(self, task: Task) -> Yardstick:
        return _yardstick(task)

    def figures(self, scenario: Scenario, policy: Policy, greedy: bool) -> ExactFigures:
        return exact_figures(queue_model(scenario), policy, greedy)

    def constant_figures(self, scenario: Scenario) -> Floats:
        return queue_model(scenario).constant_figures

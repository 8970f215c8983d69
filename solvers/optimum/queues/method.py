"""The method for tasks with queues."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
from typing_extensions import override

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations, places, strides
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.model import LinkModel
from solvers.errors import SlowMixingError
from solvers.optimum import cache
from solvers.optimum.method import ExactMethod
from solvers.optimum.queues import optimum
from solvers.optimum.queues.expectation import exact_metrics
from solvers.optimum.queues.model import PolicyRows, drain_matrix, queue_model
from solvers.optimum.queues.planning import PolicyIteration, QueuePrices
from solvers.optimum.score_reference import Regrets, ScoreReference
from solvers.optimum.solution import ExactMetrics, Solution
from solvers.policies.base import Policy
from solvers.policies.table_size import require_listable

_REGRET_ERROR = 1e-4  # the most by which rough values may move a Monte Carlo score


@dataclass(frozen=True, eq=False)
class QueueScoreReference(ScoreReference):
    """A slot's regret is max_a Q*(s, a) − Q*(s, action taken). Q* is worked out when it is first needed."""

    actions: Ints = field(default_factory=lambda: np.zeros(0, dtype=int), repr=False)
    """The optimum's, from which policy iteration has little left to do."""

    @cached_property
    def _values(self) -> tuple[Floats, Floats]:
        """For each flat state: the value of its best action, and its value as a drained state."""
        model = queue_model(self.task.scenario)
        iteration = PolicyIteration(model)
        iteration.policy = model.chain_of_actions(self.actions)
        iteration.plan(QueuePrices.of(model, self.multipliers, model.scenario.max_delays), 1e-8 * abs(self.value))
        if iteration.spread > _REGRET_ERROR * self.span:
            raise SlowMixingError(
                "the queues settle too slowly for the value of each action to be computed: reduce buffer_packets."
            )
        return iteration.best.ravel(), iteration.drained_values.ravel()

    @override
    def regrets(self, observations: Observations, gains: np.ndarray, levels: Ints) -> Regrets:
        scenario = self.task.scenario
        best_values, drained_values = self._values
        states = observations @ places(scenario.state_sizes)
        actions = levels @ strides(scenario.power_levels, scenario.users)
        model = queue_model(scenario)
        service = model.service(states, PolicyRows.deterministic(actions))
        values = model.objective_of(service) + drain_matrix(service, scenario.state_count) @ drained_values
        return Regrets(best_values[states] - values)

    @override
    def policy(self) -> Policy:
        return QueueMethod().solve(self.task.scenario, use_cache=True).policy


@lru_cache(maxsize=8)
def _score_reference(task: Task) -> ScoreReference:
    require_listable(task)
    method = QueueMethod()
    solution = method.solve(task.scenario, use_cache=True)
    reference = QueueScoreReference.of(task, solution, method.constant_metrics(task.scenario))
    return dataclasses.replace(reference, actions=solution.policy.actions)


class QueueMethod(ExactMethod):
    """Column generation over policy iteration, on all states of the links and the queues."""

    has_queues = True

    def follows_model(self, task: Task) -> bool:
        """A queue feels each slot's own rate, and not only the mean in its bin, so no other channel will do."""
        return task.channel == LinkModel.defining_channel

    @override
    def solve(self, scenario: Scenario, use_cache: bool) -> Solution:
        return cache.solved(scenario, optimum.solve, use_cache)

    @override
    def highest_common_rate(self, scenario: Scenario) -> float:
        return optimum.highest_common_rate(scenario)

    @override
    def score_reference(self, task: Task) -> ScoreReference:
        return _score_reference(task)

    @override
    def evaluate(self, scenario: Scenario, policy: Policy, greedy: bool) -> ExactMetrics:
        return exact_metrics(queue_model(scenario), policy, greedy)

    @override
    def constant_metrics(self, scenario: Scenario) -> Metrics:
        return queue_model(scenario).constant_metrics

"""The method for tasks without queues whose states can be listed."""

from functools import cached_property, lru_cache, partial

import numpy as np
from typing_extensions import override

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints, Observations
from massive_mimo_env.simulation.metrics import Metrics
from massive_mimo_env.simulation.outcomes import full_buffer_metrics
from solvers.optimum.method import ExactMethod
from solvers.optimum.sampling import Sampled
from solvers.optimum.score_reference import Regrets, ScoreReference
from solvers.optimum.solution import ExactMetrics, Solution
from solvers.optimum.tabular import optimum
from solvers.optimum.tabular.expectation import exact_metrics
from solvers.optimum.tabular.factored import factored_model
from solvers.optimum.tabular.optimum import solve
from solvers.policies.base import Policy


@lru_cache(maxsize=1)
def _optimal_policy(scenario: Scenario) -> Policy:
    return solve(scenario).policy


class TabularScoreReference(ScoreReference):
    """No action moves the state, so a slot's regret is in that slot's reward alone."""

    @override
    def regrets(self, observations: Observations, gains: np.ndarray, levels: Ints) -> Regrets:
        # Both meet the true gains, of which a policy with memory may know more than the bins show.
        compute_outcomes = partial(self.task.channel_type.compute_outcomes, self.task.model, gains)
        best_outcomes = compute_outcomes(self.policy().act(observations))
        lost = full_buffer_metrics(best_outcomes - compute_outcomes(levels))
        return Regrets(lost.reward(self.multipliers), best=full_buffer_metrics(best_outcomes))

    @cached_property
    @override
    def paired_costs(self) -> Sampled[Floats]:
        """The mean costs of the optimum without its randomising, as `regrets` runs it."""
        scenario = self.task.scenario
        costs = TabularMethod().evaluate(scenario, self.policy(), True).metrics.costs(scenario)
        return Sampled(costs, np.zeros_like(costs))

    @override
    def policy(self) -> Policy:
        return _optimal_policy(self.task.scenario)


@lru_cache(maxsize=64)
def _score_reference(task: Task) -> ScoreReference:
    return TabularScoreReference.of(task, solve(task.scenario), factored_model(task.scenario).constant_metrics)


class TabularMethod(ExactMethod):
    """Column generation over sweeps of all states."""

    has_queues = False

    @override
    def solve(self, scenario: Scenario, use_cache: bool) -> Solution:
        return solve(scenario, use_cache=use_cache)

    @override
    def highest_common_rate(self, scenario: Scenario) -> float:
        return optimum.highest_common_rate(scenario)

    @override
    def constant_metrics(self, scenario: Scenario) -> Metrics:
        return factored_model(scenario).constant_metrics

    @override
    def score_reference(self, task: Task) -> ScoreReference:
        return _score_reference(task)

    @override
    def evaluate(self, scenario: Scenario, policy: Policy, greedy: bool) -> ExactMetrics:
        return ExactMetrics(exact_metrics(factored_model(scenario), policy, greedy))

"""The method for tasks without queues whose states can be listed."""

from functools import lru_cache

import numpy as np

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs.arrays import Floats, Ints
from massive_mimo_env.simulation.channels import CHANNELS
from massive_mimo_env.simulation.model import link_model
from solvers.basics.size import why_too_large
from solvers.exact import optimum
from solvers.exact.expectation import exact_figures
from solvers.exact.factored import factored_model
from solvers.exact.optimum import solve
from solvers.policies.base import Policy
from solvers.programs.method import Horizon, ListingMethod, slot_horizon
from solvers.programs.solution import ExactFigures, Solution
from solvers.programs.yardstick import Yardstick


@lru_cache(maxsize=1)
def _optimal_policy(scenario: Scenario) -> Policy:
    return solve(scenario).policy


class ListedYardstick(Yardstick):
    """No action moves the state, so a slot's regret is in that slot's Lagrangian alone."""

    def regret(self, states: Ints, gains: np.ndarray, levels: Ints) -> Floats:
        scenario, pay = self.task.scenario, CHANNELS[self.task.channel].pay
        # Both meet the real gains, of which a policy with memory may know more than the bins show.
        best, own = (pay(link_model(scenario), gains, each) for each in (_optimal_policy(scenario).act(states), levels))
        return (best - own)[:, : 1 + scenario.users] @ np.append(1.0, self.multipliers)

    def policy(self) -> Policy:
        return _optimal_policy(self.task.scenario)


@lru_cache(maxsize=64)
def yardstick(task: Task) -> Yardstick:
    return ListedYardstick.of(task, solve(task.scenario), factored_model(task.scenario).constant_figures)


class Listing(ListingMethod):
    independent_slots = True

    def covers(self, task: Task) -> bool:
        return not task.scenario.queues and why_too_large(task) is None

    def horizon(self, task: Task) -> Horizon:
        return slot_horizon(task)

    def why_no_yardstick(self, task: Task) -> None:
        return None

    def follows_model(self, task: Task) -> bool:
        return CHANNELS[task.channel].follows_model(task.scenario)

    def solve(self, scenario: Scenario, use_cache: bool) -> Solution:
        return solve(scenario, use_cache=use_cache)

    def highest_common_rate(self, scenario: Scenario) -> float:
        return optimum.highest_common_rate(scenario)

    def constant_figures(self, scenario: Scenario) -> Floats:
        return factored_model(scenario).constant_figures

    def yardstick(self, task: Task) -> Yardstick:
        return yardstick(task)

    def figures(self, scenario: Scenario, policy: Policy, greedy: bool) -> ExactFigures:
        return ExactFigures(exact_figures(factored_model(scenario), policy, greedy))

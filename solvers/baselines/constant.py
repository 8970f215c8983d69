"""The policies that ignore what they observe."""

import numpy as np

from massive_mimo_env import Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Ints, digits
from massive_mimo_env.targets import Target, as_task
from solvers.optimum.dispatch import SCORE_REFERENCE, exact_method_for, required_score_reference
from solvers.optimum.solution import meets_limits
from solvers.optimum.suitability import SOLVABLE, suits
from solvers.policies.base import ConstantPolicy, Policy


@suits("The random policy", any_model=True)
def random_policy(scenario: Target) -> Policy:
    """Every user draws its level uniformly, in every slot.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.
    """
    task = as_task(scenario)
    scenario = task.scenario
    return ConstantPolicy(task, np.full((scenario.users, scenario.power_levels), 1 / scenario.power_levels))


@suits("A constant policy", any_model=True)
def constant_policy(scenario: Target, levels: Ints | list[int]) -> Policy:
    """Every user keeps to one power level.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.
        levels: One per user, counted from 0.
    """
    task = as_task(scenario)
    scenario = task.scenario
    levels = checks.indices("levels", levels, (scenario.users,), scenario.power_levels, "a power level per user")
    return ConstantPolicy(task, np.eye(scenario.power_levels)[levels])


@suits("Full power", any_model=True)
def full_power_policy(scenario: Target) -> Policy:
    """Every user transmits at `max_power_mw`.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.
    """
    task = as_task(scenario)
    scenario = task.scenario
    return constant_policy(task, [scenario.power_levels - 1] * scenario.users)


@suits("The best constant", SOLVABLE, by_default=[SCORE_REFERENCE], any_model=True)
def best_constant_policy(scenario: Target, *, feasible: bool = False) -> Policy:
    """The constant powers that score 0: the best at the optimal multipliers. They may miss a limit.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env.
        feasible: Take instead the best objective among the constants that meet all limits. It needs listable states.

    Returns:
        The policy.

    Raises:
        ValueError: With `feasible`, no constant meets the limits.
        TooLargeError: The optimal multipliers are out of reach.
    """
    task = as_task(scenario)
    if feasible:
        return constant_policy(task, _best_feasible_levels(task))
    return constant_policy(task, required_score_reference(task).constant_levels)


def _best_feasible_levels(task: Task) -> Ints:
    scenario = task.scenario
    metrics = exact_method_for(task).constant_metrics(scenario)
    feasible = meets_limits(scenario, metrics)
    if not feasible.any():
        asked = f"min_rate={checks.show(scenario.min_rate)}"
        most = f"{checks.round_down(metrics.rates.min(axis=1).max(), 7)} bit/s/Hz"
        if len(scenario.max_delays):
            asked += f" with max_delay_slots={checks.show(scenario.max_delay_slots)}"
            most += f", and the least delay {metrics.delays_slots(scenario).max(axis=1).min():.5g} slots"
        raise ValueError(f"No constant power meets {asked}: the most that one gives all users is {most}.")
    return digits(np.where(feasible, metrics.objective, -np.inf).argmax(), scenario.power_levels, scenario.users)

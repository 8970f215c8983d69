"""The policies that ignore the channel."""

import numpy as np

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Ints, digits
from solvers.basics.targets import Target, as_task
from solvers.optima import listing_for, required_yardstick
from solvers.policies.base import BlindPolicy, Policy
from solvers.programs.solution import delays_of, meets_limits


def random_policy(scenario: Target) -> Policy:
    """Every user draws its level uniformly, in every slot."""
    task = as_task(scenario)
    scenario = task.scenario
    return BlindPolicy(task, np.full((scenario.users, scenario.power_levels), 1 / scenario.power_levels))


def constant_policy(scenario: Target, levels: Ints | list[int]) -> Policy:
    """Every user keeps to its own entry of `levels`."""
    task = as_task(scenario)
    scenario = task.scenario
    levels = checks.indices("levels", levels, (scenario.users,), scenario.power_levels, "a power level per user")
    return BlindPolicy(task, np.eye(scenario.power_levels)[levels])


def full_power_policy(scenario: Target) -> Policy:
    """Every user transmits at `max_power_mw`."""
    task = as_task(scenario)
    scenario = task.scenario
    return constant_policy(task, [scenario.power_levels - 1] * scenario.users)


def best_constant_policy(scenario: Target, *, feasible: bool = False) -> Policy:
    """The constant powers that score 0: the best at the optimal multipliers. They may miss a limit.

    With `feasible`, instead the best EE among the constants that meet them all; `ValueError` if none does.
    """
    task = as_task(scenario)
    scenario = task.scenario
    if feasible:
        figures = listing_for(task).constant_figures(scenario)
        meets = meets_limits(scenario, figures)
        if not meets.any():
            rate = checks.round_down(figures[:, 1 : 1 + scenario.users].min(axis=1).max(), 7)
            asked, most = f"min_rate={checks.show(scenario.min_rate)}", f"{rate} bit/s/Hz"
            if len(scenario.max_delays):
                asked += f" with max_delay_slots={checks.show(scenario.max_delay_slots)}"
                most += f", and the least delay {delays_of(scenario, figures).max(axis=1).min():.5g} slots"
            raise ValueError(f"No constant power meets {asked}: the most that one gives all users is {most}.")
        action = int(np.where(meets, figures[:, 0], -1).argmax())
        return constant_policy(task, digits(action, scenario.power_levels, scenario.users))
    return constant_policy(task, required_yardstick(task).blind_levels)

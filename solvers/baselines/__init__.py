"""Policies that are computed, not learned: those an agent should beat, and those that reviewers expect."""

from solvers.baselines.best_response import best_response_policy
from solvers.baselines.constant import best_constant_policy, constant_policy, full_power_policy, random_policy
from solvers.baselines.drift import drift_plus_penalty_policy
from solvers.baselines.fractional import fractional_power_policy
from solvers.baselines.iterative import fractional_programming_policy, wmmse_policy
from solvers.baselines.loops import closed_loop_policy, open_loop_policy
from solvers.baselines.planning import adp_policy, per_cell_adp_policy, selfish_adp_policy
from solvers.baselines.queueing import max_weight_policy, myopic_policy

__all__ = [
    "adp_policy",
    "best_constant_policy",
    "best_response_policy",
    "closed_loop_policy",
    "constant_policy",
    "drift_plus_penalty_policy",
    "fractional_power_policy",
    "fractional_programming_policy",
    "full_power_policy",
    "max_weight_policy",
    "myopic_policy",
    "open_loop_policy",
    "per_cell_adp_policy",
    "random_policy",
    "selfish_adp_policy",
    "wmmse_policy",
]

"""Exact optima, baselines and scores for the envs of `massive_mimo_env`.

Each function takes a `Scenario` or an env first. Learners are in `solvers.agents`, and studies of
many runs in `solvers.study`.
"""

from solvers.baselines import (
    adp_policy,
    best_constant_policy,
    best_response_policy,
    closed_loop_policy,
    constant_policy,
    drift_plus_penalty_policy,
    fractional_power_policy,
    fractional_programming_policy,
    full_power_policy,
    max_weight_policy,
    myopic_policy,
    open_loop_policy,
    per_cell_adp_policy,
    random_policy,
    selfish_adp_policy,
    wmmse_policy,
)
from solvers.baselines.ergodic import ErgodicPolicy, ergodic_policy
from solvers.baselines.saved import load_policy, save_policy
from solvers.errors import InfeasibleError, SlowMixingError, TooLargeError
from solvers.live.playing import play_live
from solvers.optimum.dispatch import estimate_optimum, highest_common_rate, solve
from solvers.optimum.per_slot.optimum import lagrangian_policy
from solvers.optimum.sampled import BracketedOptimum, SampledOptimum
from solvers.optimum.solution import Solution
from solvers.optimum.suitability import suitable_methods
from solvers.optimum.tabular.team import best_team_policy
from solvers.optimum.tabular.value_iteration import lagrangian_values, value_iteration
from solvers.policies.base import Policy
from solvers.policies.table import TablePolicy
from solvers.policies.teams import per_cell_policy
from solvers.scoring.evaluation import evaluate, seconds_per_decision
from solvers.scoring.result import Evaluation
from solvers.scoring.scorecard import Scorecard

__all__ = [
    "BracketedOptimum",
    "ErgodicPolicy",
    "Evaluation",
    "InfeasibleError",
    "Policy",
    "SampledOptimum",
    "Scorecard",
    "SlowMixingError",
    "Solution",
    "TablePolicy",
    "TooLargeError",
    "adp_policy",
    "best_constant_policy",
    "best_response_policy",
    "best_team_policy",
    "closed_loop_policy",
    "constant_policy",
    "drift_plus_penalty_policy",
    "ergodic_policy",
    "estimate_optimum",
    "evaluate",
    "fractional_power_policy",
    "fractional_programming_policy",
    "full_power_policy",
    "highest_common_rate",
    "lagrangian_policy",
    "lagrangian_values",
    "load_policy",
    "max_weight_policy",
    "myopic_policy",
    "open_loop_policy",
    "per_cell_adp_policy",
    "per_cell_policy",
    "play_live",
    "random_policy",
    "save_policy",
    "seconds_per_decision",
    "selfish_adp_policy",
    "solve",
    "suitable_methods",
    "value_iteration",
    "wmmse_policy",
]

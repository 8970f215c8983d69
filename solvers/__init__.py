"""Exact optima, baselines and scores for the envs of `massive_mimo_env`.

Each function takes a `Scenario` or an env first. Learners are in `solvers.agents`, and studies of
many runs in `solvers.study`.
"""

from massive_mimo_env.inputs import moved
from solvers.baselines import (
    best_constant_policy,
    best_response_policy,
    constant_policy,
    drift_plus_penalty_policy,
    fractional_power_policy,
    fractional_programming_policy,
    full_power_policy,
    max_weight_policy,
    myopic_policy,
    random_policy,
    wmmse_policy,
)
from solvers.baselines.ergodic import ErgodicPolicy, ergodic_policy
from solvers.basics.errors import InfeasibleError, SlowMixingError, TooLargeError
from solvers.exact.value_iteration import lagrangian_values, value_iteration
from solvers.networks.optimum import SampledOptimum, estimate_optimum, lagrangian_policy
from solvers.optima import highest_common_rate, solve
from solvers.policies.base import Policy
from solvers.policies.table import TablePolicy
from solvers.policies.teams import per_cell_policy
from solvers.programs.solution import Solution
from solvers.scoring.evaluation import evaluate
from solvers.scoring.result import Evaluation
from solvers.scoring.scorecard import Scorecard
from solvers.scoring.timing import seconds_per_decision

__all__ = [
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
    "best_constant_policy",
    "best_response_policy",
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
    "max_weight_policy",
    "myopic_policy",
    "per_cell_policy",
    "random_policy",
    "seconds_per_decision",
    "solve",
    "value_iteration",
    "wmmse_policy",
]

moved.forward(
    __name__,
    {
        **{name: f"basics.{name}" for name in ("errors", "progress", "sampling", "targets")},
        "adapters": "policies.teams",
        "evaluation": "scoring.evaluation",
        **{f"exact.{name}": f"programs.{name}" for name in ("cache", "simplex", "solution")},
        "exact.ergodic": "baselines.ergodic",
        "exact.programs": "programs.master",
        "exact.size": "basics.size",
        "table": "policies.table",
        "yardstick": "programs.yardstick",
    },
)

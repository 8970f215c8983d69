"""The baselines' settings for live runs: the winners of `benchmarks/live_search.py` on each family of networks."""

from massive_mimo_env import Task

Setting = dict[str, float]
PID_GAINS = ("integral_gain", "proportional_gain", "derivative_gain")

LIVE_SETTINGS: dict[str, dict[str, Setting]] = {
    "graph-lagrangian": {
        "Default": {
            "learning_rate": 0.0034,
            "learning_share": 0.19,
            "first_noise": 0.03,
            "last_noise": 0.064,
            "multiplier_spread": 0.11,
            "dual_step": 0.02,
        },
        "Queue": {
            "learning_rate": 0.0053,
            "learning_share": 0.11,
            "first_noise": 0.046,
            "last_noise": 0.012,
            "multiplier_spread": 0.41,
            "dual_step": 0.062,
        },
        "Urban": {
            "learning_rate": 0.0084,
            "learning_share": 0.14,
            "first_noise": 0.055,
            "last_noise": 0.051,
            "multiplier_spread": 0.12,
            "dual_step": 0.024,
        },
        "Traffic": {
            "learning_rate": 0.0031,
            "learning_share": 0.1,
            "first_noise": 0.3,
            "last_noise": 0.026,
            "multiplier_spread": 0.18,
            "dual_step": 0.02,
        },
    },
    "ppo-pid": {
        "Default": {
            "learning_rate": 0.00031,
            "n_steps": 26,
            "n_epochs": 7,
            "ent_coef": 0.0013,
            "gae_lambda": 0.18,
            "integral_gain": 0.0079,
            "proportional_gain": 0.0098,
            "derivative_gain": 0.026,
            "ordered": True,
        },
        "Queue": {
            "learning_rate": 0.0021,
            "n_steps": 72,
            "n_epochs": 3,
            "ent_coef": 0.00055,
            "gae_lambda": 0.067,
            "integral_gain": 0.027,
            "proportional_gain": 0.49,
            "derivative_gain": 0.0071,
            "ordered": False,
        },
        "Urban": {
            "learning_rate": 0.0001,
            "n_steps": 39,
            "n_epochs": 7,
            "ent_coef": 0.0003,
            "gae_lambda": 0.33,
            "integral_gain": 0.0018,
            "proportional_gain": 0.074,
            "derivative_gain": 0.02,
            "ordered": True,
        },
        "Traffic": {
            "learning_rate": 0.0016,
            "n_steps": 22,
            "n_epochs": 3,
            "ent_coef": 0.00077,
            "gae_lambda": 0.055,
            "integral_gain": 0.021,
            "proportional_gain": 0.081,
            "derivative_gain": 0.0031,
            "ordered": True,
        },
    },
    "drift-plus-penalty": {
        "Default": {"weight": 67, "queue_weight": 87, "rate_weight": 270, "delay_weight": 30},
        "Queue": {"weight": 30, "queue_weight": 7.5, "rate_weight": 100000, "delay_weight": 1000},
        "Urban": {"weight": 110, "queue_weight": 1.7, "rate_weight": 26000, "delay_weight": 2500},
        "Traffic": {"weight": 60, "queue_weight": 10, "rate_weight": 3000, "delay_weight": 3000},
    },
    "feedback-loop": {
        "Default": {"gain": 0.00048, "first_gain": 0.066, "proportional_gain": 0.0051},
        "Queue": {"gain": 6.5e-05, "first_gain": 0.02, "proportional_gain": 0.042},
        "Urban": {"gain": 5.2e-05, "first_gain": 0.53, "proportional_gain": 0.0033},
        "Traffic": {"gain": 1.2e-05, "first_gain": 0.45, "proportional_gain": 0.034},
    },
}
"""By baseline, and then by family."""


def live_setting(baseline: str, task: Task) -> Setting:
    """A baseline's setting on any task: that of the family which is like the task in its queues and its bins."""
    with_bins, without_bins = ("Queue", "Traffic") if task.traffic.has_queues else ("Default", "Urban")
    return LIVE_SETTINGS[baseline][with_bins if task.binned else without_bins]

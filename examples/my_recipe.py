"""A recipe of your own: any algorithm of Stable-Baselines3 or sb3-contrib, with your settings.

massive-mimo compare --agents examples/my_recipe.py:wide_a2c --seeds 3
"""

from torch import nn

from solvers.agents import Recipe

wide_a2c = Recipe(
    "A2C",
    steps=500_000,
    num_envs=256,
    settings={
        "gamma": 0.0,  # without queues, no action changes the next state
        "n_steps": 1,
        "learning_rate": 3e-3,
        "ent_coef": 0.05,
        "policy_kwargs": {"net_arch": [128, 128], "activation_fn": nn.ReLU},
    },
    final_entropy=0.002,
    track="model-free",
)

"""The algorithms of Stable-Baselines3 and sb3-contrib, and the spaces that each needs. Nothing here imports torch."""

import importlib
from typing import NamedTuple


class Algorithm(NamedTuple):
    """How one algorithm is set up."""

    package: str
    flat_actions: bool = False
    """Whether it needs one `Discrete` action."""
    boxes: bool = False
    """Whether it needs continuous actions."""
    box_observation: bool = False
    """Whether it needs continuous observations, though its actions are discrete."""
    policy: str = "MlpPolicy"
    shows_steps: bool = True
    """Whether its callbacks see each step's `info`."""
    rollout_steps: int = 1
    """By default, how many steps each env takes between two updates."""


ALGORITHMS = {
    "PPO": Algorithm("stable_baselines3", rollout_steps=2048),
    "A2C": Algorithm("stable_baselines3", rollout_steps=5),
    "DQN": Algorithm("stable_baselines3", flat_actions=True, rollout_steps=4),
    "SAC": Algorithm("stable_baselines3", boxes=True),
    "TD3": Algorithm("stable_baselines3", boxes=True),
    "DDPG": Algorithm("stable_baselines3", boxes=True),
    "TRPO": Algorithm("sb3_contrib", rollout_steps=2048),
    "MaskablePPO": Algorithm("sb3_contrib", rollout_steps=2048),
    # The size of one-hot observations is a NumPy integer, which torch's LSTM refuses.
    "RecurrentPPO": Algorithm("sb3_contrib", box_observation=True, policy="MlpLstmPolicy", rollout_steps=128),
    "QRDQN": Algorithm("sb3_contrib", flat_actions=True, rollout_steps=4),
    "TQC": Algorithm("sb3_contrib", boxes=True),
    "CrossQ": Algorithm("sb3_contrib", boxes=True),
    "ARS": Algorithm("sb3_contrib", boxes=True, shows_steps=False),
}


def setup_of(algorithm: str | type) -> Algorithm | None:
    """The set-up of a name, or of a class that derives from a named one. `None` if it is unknown."""
    names = [algorithm] if isinstance(algorithm, str) else [base.__name__ for base in algorithm.__mro__]
    return next((ALGORITHMS[name] for name in names if name in ALGORITHMS), None)


def class_of(algorithm: str | type) -> type:
    """The class of a known name. This imports torch."""
    if isinstance(algorithm, str):
        return getattr(importlib.import_module(ALGORITHMS[algorithm].package), algorithm)
    return algorithm

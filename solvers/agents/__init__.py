"""The learners. Stable-Baselines3 and torch are imported only when a name that needs them is used."""

import importlib
from typing import TYPE_CHECKING, Any

from solvers.agents.env_factory import EnvFactory
from solvers.agents.recipes import RECIPES, Recipe
from solvers.agents.tabular import PrimalDualQLearning
from solvers.agents.training import train
from solvers.errors import require_extra

if TYPE_CHECKING:
    from solvers.agents.callbacks import LagrangianCallback
    from solvers.agents.networks import OrderedPolicy
    from solvers.agents.shared import SharedPolicy, transfer
    from solvers.agents.vec_env import SB3VecEnv

__all__ = [
    "RECIPES",
    "EnvFactory",
    "LagrangianCallback",
    "OrderedPolicy",
    "PrimalDualQLearning",
    "Recipe",
    "SB3VecEnv",
    "SharedPolicy",
    "train",
    "transfer",
]

_NEED_TORCH = {
    "LagrangianCallback": "callbacks",
    "OrderedPolicy": "networks",
    "SB3VecEnv": "vec_env",
    "SharedPolicy": "shared",
    "transfer": "shared",
}


def __getattr__(name: str) -> Any:
    if name not in _NEED_TORCH:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_extra("stable_baselines3", "rl", name)
    return getattr(importlib.import_module(f"{__name__}.{_NEED_TORCH[name]}"), name)

"""What a learner is given, and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from massive_mimo_env import Task
from massive_mimo_env.inputs.arrays import Floats
from solvers.agents.env_factory import EnvFactory
from solvers.policies.conversion import PolicyLike
from solvers.policies.models import DUAL_ATTRIBUTE, multipliers_of

# Programs written for release 1.3.0 may import `DUAL_ATTRIBUTE` and `multipliers_of` from this module.
__all__ = ["DUAL_ATTRIBUTE", "Trained", "Training", "multipliers_of"]


class Training(NamedTuple):
    """One run of a recipe. The fields from `algorithm` on are those of `Recipe`."""

    make_env: EnvFactory
    """Gives the run's envs, and counts their steps."""
    seed: int
    steps: int
    multipliers: ArrayLike
    """The multipliers of the reward at the start."""
    report: Callable[[int, PolicyLike], None]
    """To be called with the steps taken so far and the model: before training, then between updates."""
    algorithm: str | type
    num_envs: int
    settings: Mapping[str, Any]
    final_entropy: float | None
    dual: Mapping[str, Any] | None
    rule: str
    episode_steps: int | None

    @property
    def task(self) -> Task:
        """The task of the run's envs."""
        return self.make_env.task


@dataclass(frozen=True, eq=False)
class Trained:
    """What `train` returns."""

    model: Any
    """A Stable-Baselines3 model or a `TablePolicy`, which have `predict` and `save`; or a torch module to call."""
    steps: int
    """The budget, rounded up to whole rollouts."""
    multipliers: Floats
    """The multipliers of the reward at the end: given, or learned."""
    env_seconds: float | None = None
    """The time spent in the env's steps, if it was measured."""

"""`train`: run a recipe on a task."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from solvers.agents.recipes import RECIPES, Recipe, recipe_for
from solvers.agents.tabular import PrimalDualQLearning
from solvers.basics.errors import TooLargeError
from solvers.basics.progress import track
from solvers.basics.targets import Target, as_task
from solvers.optima import required_yardstick

MAX_STEPS = 10**12
MAX_SEED = 2**32 - 1  # Stable-Baselines3 seeds NumPy's legacy generator

Watcher = Callable[[int, Any], None]
"""Called with the steps taken so far and the model: before training, then between updates."""


@dataclass(frozen=True, eq=False)
class Trained:
    """A trained agent. `model` is a Stable-Baselines3 model or a `TablePolicy`; both have `save`."""

    model: Any
    steps: int
    """The budget, rounded up to whole rollouts."""
    multipliers: Floats
    """Those of its reward at the end: given, or learned."""
    env_seconds: float | None = None


def train(
    scenario: Target,
    agent: str | Recipe = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    multipliers: ArrayLike | None = None,
    watch: Watcher | None = None,
) -> Trained:
    """Train one of `RECIPES`, or your own `Recipe`, and return its last model.

    An agent that does not learn its multipliers gets `multipliers`, by default the optimal ones.
    Stable-Baselines3 seeds the global generators of Python, NumPy and torch.
    """
    task = as_task(scenario)
    recipe = agent if isinstance(agent, Recipe) else recipe_for(checks.choice("agent", agent, RECIPES), task)
    name = agent if isinstance(agent, str) else recipe.algorithm
    seed = checks.integer("seed", seed, 0, MAX_SEED)
    steps = checks.integer("steps", recipe.steps if steps is None else steps, 1, MAX_STEPS)
    recipe.require_libraries(name)
    reason = recipe.why_unfit(task)
    if reason is not None:
        raise TooLargeError(f"{name} does not fit this scenario: {reason}. Choose another agent.")
    if recipe.dual is not None and multipliers is not None:
        raise ValueError(f"multipliers={checks.show(multipliers)}: {name} learns its own, so leave them out.")
    if multipliers is None:
        needed = recipe.dual is None and task.scenario.constrained
        multipliers = required_yardstick(task).multipliers if needed else 0.0

    with track(f"Training {name}", steps) as bar:

        def report(done: int, model: Any) -> None:
            bar.update(done - bar.done)
            if watch is not None:
                watch(done, model)

        if recipe.tabular:
            learner = PrimalDualQLearning(
                task, seed=seed, num_envs=recipe.num_envs, **recipe.settings, **(recipe.dual or {})
            )
            report(0, learner)
            learner.learn(steps, lambda done: report(done, learner))
            return Trained(learner.policy, learner.num_timesteps, learner.multipliers)

        from solvers.agents.deep import train_network

        return Trained(*train_network(task, recipe, seed, steps, multipliers, report))

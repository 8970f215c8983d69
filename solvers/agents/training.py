"""`train`: run a recipe on a task."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.arrays import Floats
from massive_mimo_env.inputs.files import PathLike
from massive_mimo_env.targets import Target, as_task
from solvers.agents.algorithms import setup_of
from solvers.agents.env_factory import EnvFactory
from solvers.agents.recipes import RECIPES, Recipe, recipe_for
from solvers.optimum.dispatch import required_score_reference
from solvers.policies.conversion import PolicyLike
from solvers.progress import track

MAX_STEPS = 10**12
MAX_SEED = 2**32 - 1  # Stable-Baselines3 seeds NumPy's legacy generator

Watcher = Callable[[int, PolicyLike], None]
"""Called with the steps taken so far and the model: before training, then between updates."""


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


def train(
    scenario: Target,
    agent: str | Recipe = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    multipliers: ArrayLike | None = None,
    watch: Watcher | None = None,
    tensorboard_log: PathLike | None = None,
) -> Trained:
    """Train an agent, and return its last model.

    Stable-Baselines3 seeds the global generators of Python, NumPy and torch.

    Args:
        scenario: A `Scenario`, a `Task`, a registered id or an env. Wrappers are not used.
        agent: A key of `RECIPES`, or your own `Recipe`.
        seed: For the model and the envs.
        steps: The budget over all envs. By default, the recipe's.
        multipliers: For an agent that does not learn them. By default, the optimal ones.
        watch: Called with the steps taken so far and the model: before training, then between updates.
        tensorboard_log: A folder for Stable-Baselines3's event files. By default, any that the recipe's settings name.

    Returns:
        The model, with the steps that it took and its final multipliers.

    Raises:
        TooLargeError: The agent does not suit the task. The message names those that do.
        ImportError: The agent needs Stable-Baselines3, which is not installed.
    """
    seed = checks.integer("seed", seed, 0, MAX_SEED)
    task = as_task(scenario)
    recipe = agent if isinstance(agent, Recipe) else recipe_for(checks.choice("agent", agent, RECIPES), task)
    name = agent if isinstance(agent, str) else recipe.algorithm_name
    steps = checks.integer("steps", recipe.steps if steps is None else steps, 1, MAX_STEPS)
    recipe.require_libraries(name)
    events = None if tensorboard_log is None else str(tensorboard_log)
    if events and setup_of(recipe.algorithm) is None:
        raise ValueError(
            f"tensorboard_log={events!r} has no effect on {name}, which is not of Stable-Baselines3: leave it out."
        )
    recipe.require_fit(task, name)  # before the search for the multipliers, which can be long
    if multipliers is not None and not recipe.is_given_multipliers:
        raise ValueError(f"multipliers={checks.show(multipliers)}: {name} learns its own, so leave them out.")
    if multipliers is None and recipe.is_given_multipliers and task.scenario.constrained:
        multipliers = required_score_reference(task).multipliers
    given = None if multipliers is None else checks.multipliers(multipliers, len(task.scenario.cost_offsets))

    with track(f"Training {name}", steps) as bar:

        def report(done: int, model: PolicyLike) -> None:
            bar.update(done - bar.done)
            if watch is not None:
                watch(done, model)

        make_env = EnvFactory(task, given, None, report, events, seed)
        model = recipe.learn(make_env, seed, steps)
    return Trained(model, make_env.steps, make_env.final_multipliers(model), make_env.env_seconds)

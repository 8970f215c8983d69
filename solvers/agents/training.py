"""`train`: run a recipe on a task."""

from collections.abc import Callable
from dataclasses import replace

from numpy.typing import ArrayLike

from massive_mimo_env.inputs import checks
from massive_mimo_env.inputs.files import PathLike
from massive_mimo_env.targets import Target, as_task
from solvers.agents.algorithms import setup_of
from solvers.agents.env_factory import EnvFactory
from solvers.agents.job import Trained, Training
from solvers.agents.learners import LEARNERS
from solvers.agents.recipes import RECIPES, Recipe, recipe_for, suitable_agents
from solvers.optimum.dispatch import required_score_reference
from solvers.policies.conversion import PolicyLike
from solvers.utils.errors import TooLargeError, require_extra
from solvers.utils.progress import track

MAX_STEPS = 10**12
MAX_SEED = 2**32 - 1  # Stable-Baselines3 seeds NumPy's legacy generator

Watcher = Callable[[int, PolicyLike], None]
"""Called with the steps taken so far and the model: before training, then between updates."""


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
    events = None if tensorboard_log is None else str(tensorboard_log)
    make_env = EnvFactory(as_task(scenario), None, None, tensorboard_log=events, seed=seed)
    return train_with(make_env, agent, seed, steps, multipliers, watch)


def train_with(
    make_env: EnvFactory,
    agent: str | Recipe,
    seed: int,
    steps: int | None = None,
    multipliers: ArrayLike | None = None,
    watch: Watcher | None = None,
) -> Trained:
    """As `train`, on the envs of a factory. A user's training function gets its envs in the same way."""
    task = make_env.task
    tensorboard_log = make_env.tensorboard_log
    recipe = agent if isinstance(agent, Recipe) else recipe_for(checks.choice("agent", agent, RECIPES), task)
    name = agent if isinstance(agent, str) else recipe.algorithm_name
    steps = checks.integer("steps", recipe.steps if steps is None else steps, 1, MAX_STEPS)
    recipe.require_libraries(name)
    if tensorboard_log is not None or recipe.settings.get("tensorboard_log"):
        require_extra("tensorboard", "tensorboard", "tensorboard_log")
    if tensorboard_log is not None:
        if setup_of(recipe.algorithm) is None:
            raise ValueError(
                f"tensorboard_log={tensorboard_log!r} has no effect on {name}, which is not of Stable-Baselines3: "
                "leave it out."
            )
        recipe = replace(recipe, settings={**recipe.settings, "tensorboard_log": tensorboard_log})
    reason = recipe.why_unfit(task)
    if reason is not None:
        others = suitable_agents(task)
        advice = f"These agents do: {', '.join(others)}." if others else "No agent in RECIPES does."
        raise TooLargeError(f"{name} does not fit this scenario: {reason}. {advice}")
    if not recipe.is_given_multipliers and multipliers is not None:
        raise ValueError(f"multipliers={checks.show(multipliers)}: {name} learns its own, so leave them out.")
    if multipliers is None:
        needed = recipe.is_given_multipliers and task.scenario.constrained
        multipliers = required_score_reference(task).multipliers if needed else 0.0

    with track(f"Training {name}", steps) as bar:

        def report(done: int, model: PolicyLike) -> None:
            bar.update(done - bar.done)
            if watch is not None:
                watch(done, model)

        of_recipe = {name: getattr(recipe, name) for name in Training._fields[Training._fields.index("algorithm") :]}
        return LEARNERS[recipe.learner].train(Training(make_env, seed, steps, multipliers, report, **of_recipe))

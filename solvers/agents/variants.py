"""A recipe with some of its settings changed, by name."""

import dataclasses
import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from massive_mimo_env.inputs import checks
from solvers.agents.algorithms import class_of, setup_of
from solvers.agents.feedback_loop import FEEDBACK_SETTINGS
from solvers.agents.learners import LEARNERS
from solvers.agents.recipes import Recipe
from solvers.agents.tabular import PrimalDualQLearning

_FIELDS = ("steps", "num_envs", "final_entropy", "episode_steps")
_DUAL = "dual."


def changed_recipe(recipe: Recipe, changes: Mapping[str, Any]) -> Recipe:
    """A copy of a recipe. A name is one of its numeric fields, `dual.NAME`, or a keyword of its algorithm."""
    fields = {name: value for name, value in changes.items() if name in _FIELDS}
    dual = {name.removeprefix(_DUAL): value for name, value in changes.items() if name.startswith(_DUAL)}
    settings = {name: value for name, value in changes.items() if name not in _FIELDS and not name.startswith(_DUAL)}
    if dual:
        if not recipe.dual:
            raise ValueError(f"dual.{next(iter(dual))} has no effect, since this agent has no dual: leave it out.")
        fields["dual"] = {**recipe.dual, **dual}
    if not settings.keys() <= recipe.settings.keys():
        checks.known_names(settings, [*_FIELDS, *recipe.settings, *_keywords_of(recipe)], "setting")
    return dataclasses.replace(recipe.with_settings(**settings), **fields)


def study_recipe(recipe: Recipe, steps: int | None, changes: Mapping[str, Any], max_steps: int | None) -> Recipe:
    """A recipe with a study's steps, then a variant's changes, and then within the study's budget."""
    recipe = changed_recipe(dataclasses.replace(recipe, steps=steps or recipe.steps), changes)
    return recipe.within(max_steps) if max_steps else recipe


def _keywords_of(recipe: Recipe) -> list[str]:
    recipe.require_libraries(recipe.algorithm_name)
    if recipe.tabular:
        kind: type = PrimalDualQLearning
    elif setup_of(recipe.algorithm):
        kind = class_of(recipe.algorithm)
    elif recipe.learner == "feedback":
        return list(FEEDBACK_SETTINGS)
    else:
        kind = importlib.import_module(f"{__package__}.{LEARNERS[recipe.learner].module}").Settings
    return [name for name in inspect.signature(kind).parameters if name not in ("env", "scenario", "seed")]

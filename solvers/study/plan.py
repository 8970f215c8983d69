"""A study's stored settings: which runs they plan, and what a later command may add to them."""

import dataclasses
import json
from collections.abc import Collection, Iterable, Iterator
from typing import Any, NamedTuple

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks
from massive_mimo_env.simulation.model import MODEL_VERSION
from solvers.agents.recipes import Recipe
from solvers.migrations import trained_nothing
from solvers.study.settings import Study


class Key(NamedTuple):
    """What names a run within a study."""

    task: str
    policy: str
    seed: int | None
    """`None` for a reference policy."""


Settings = dict[str, Any]
"""The content of study.json. `seeds_of` names the seeds of each agent that does not have them all. In a joined
study, `left_out` lists the runs that none of its sources planned."""


def settings_of(study: Study) -> Settings:
    """A study's settings, as they are read back from study.json."""
    return json.loads(json.dumps({"model_version": MODEL_VERSION, **study.to_dict()}))


def tasks_in(settings: Settings, names: Collection[str]) -> dict[str, Task]:
    """The tasks of a study that have one of these names."""
    tasks = {}
    for name in settings["tasks"].keys() & set(names):
        fields = dict(settings["tasks"][name])
        channel = fields.pop("channel")
        tasks[name] = Task(Scenario.from_dict(fields), channel)
    return tasks


def _seeds_of(settings: Settings, agent: str) -> list[int]:
    return settings.get("seeds_of", {}).get(agent, settings["seeds"]) if agent in settings["agents"] else []


def recipe_of(settings: Settings, agent: str, task: str) -> Settings:
    """An agent's stored recipe for a task. It is empty for a reference."""
    return settings.get("recipes", {}).get(agent, {}).get(task) or settings["agents"].get(agent, {})


def network_number(task_name: str) -> int:
    """In a live study, a task's name ends with the number of its network, which is the seed of its runs."""
    return int(task_name.rpartition("-")[2])


def planned(settings: Settings) -> list[Key]:
    """Every run of a study, in the order of its report."""
    policies: list[tuple[str, int | None]] = [(name, None) for name in settings["references"]]
    policies += [(name, seed) for name in settings["agents"] for seed in _seeds_of(settings, name)]
    keys = [Key(task, name, seed) for task in settings["tasks"] for name, seed in policies]
    if "live_slots" in settings:
        keys = [key for key in keys if key.seed in (None, network_number(key.task))]
    left_out = {Key(*key) for key in settings.get("left_out", ())}
    return [key for key in keys if key not in left_out]


def conflict(stored: Settings, wanted: Settings, outdated: Collection[str] = ()) -> str | None:
    """What would make their runs incomparable: another model, other tasks, or another recipe for an agent.

    The user's own methods that are `outdated` do not count, since their runs are made again. Variants of the tasks
    may come and go.
    """
    if "varied_fields" in wanted or "live_slots" in wanted.keys() & stored.keys():
        stored, wanted = on_shared_tasks(stored, wanted)
    shared = [agent for agent in stored["agents"] if agent in wanted["agents"] and agent not in outdated]
    in_both = _tasks_and_policies(stored) & _tasks_and_policies(wanted)

    def essentials(settings: Settings) -> Settings:
        return {
            "model_version": settings["model_version"],
            "live slots": settings.get("live_slots"),
            "tasks": {name: _completed(Scenario, fields) for name, fields in settings["tasks"].items()},
            "agents": {
                agent: {
                    f"on {task}": _completed(Recipe, recipe_of(settings, agent, task))
                    for task in settings["tasks"]
                    if (task, agent) in in_both
                    and not trained_nothing(recipe_of(stored, agent, task), stored["tasks"][task])
                }
                for agent in shared
            },
        }

    return next(_differences("", essentials(stored), essentials(wanted)), None)


def _tasks_and_policies(settings: Settings) -> set[tuple[str, str]]:
    return {(key.task, key.policy) for key in planned(settings)}


def on_shared_tasks(first: Settings, second: Settings) -> tuple[Settings, Settings]:
    """Both, without the tasks whose names the other lacks."""
    shared = [task for task in first["tasks"] if task in second["tasks"]]
    there, here = (each | {"tasks": {task: each["tasks"][task] for task in shared}} for each in (first, second))
    return there, here


def recipe_difference(trained: Settings, wanted: Settings) -> str | None:
    """How the recipe that a run was trained with differs from another."""
    return next(_differences("", _completed(Recipe, trained), _completed(Recipe, wanted)), None)


def joined(stored: Settings, wanted: Settings, outdated: Collection[str]) -> Settings:
    """The settings that plan the runs of both, less the stored runs of the methods that are `outdated`."""
    stored = with_methods(stored, methods_in(stored) - set(outdated))
    settings = _with_methods_of_both(stored, wanted)
    leaves_runs_out = "left_out" in stored or "left_out" in wanted
    if stored["tasks"].keys() == wanted["tasks"].keys() and not leaves_runs_out:
        return settings
    settings["tasks"] = stored["tasks"] | wanted["tasks"]
    recipes: dict[str, Settings] = {}
    for study in (wanted, stored):
        for task, agent, seed in planned(study):
            if seed is not None and recipe_of(study, agent, task) != settings["agents"][agent]:
                recipes.setdefault(agent, {})[task] = recipe_of(study, agent, task)
    asked = {*planned(stored), *planned(wanted)}
    left_out = [list(key) for key in planned(settings | {"left_out": []}) if key not in asked]
    return settings | {"recipes": recipes, "left_out": left_out}


def _with_methods_of_both(stored: Settings, wanted: Settings) -> Settings:
    def union(first: Iterable[object], second: Iterable[object]) -> list[Any]:
        return list(dict.fromkeys([*first, *second]))

    both = {name: value for name, value in stored.items() if name not in ("seeds_of", "left_out")}
    asked = set(planned(wanted))
    if left_out := [key for key in stored.get("left_out", ()) if Key(*key) not in asked]:
        both["left_out"] = left_out
    if own := stored.get("own", {}) | wanted.get("own", {}):
        both["own"] = own
    both["agents"] = stored["agents"] | {a: r for a, r in wanted["agents"].items() if a not in stored["agents"]}
    if recipes := wanted.get("recipes", {}) | stored.get("recipes", {}):
        both["recipes"] = recipes
    both["references"] = union(stored["references"], wanted["references"])
    each = {agent: union(_seeds_of(stored, agent), _seeds_of(wanted, agent)) for agent in both["agents"]}
    both["seeds"] = union(stored["seeds"], (seed for seeds in each.values() for seed in seeds))
    fewer = {agent: seeds for agent, seeds in each.items() if len(seeds) < len(both["seeds"])}
    return both | ({"seeds_of": fewer} if fewer else {})


def methods_in(settings: Settings) -> set[str]:
    """The names of a study's agents and references."""
    return {*settings["agents"], *settings["references"]}


def with_methods(settings: Settings, methods: Collection[str]) -> Settings:
    """The settings of a study that has only these of its methods."""
    by_method = ("agents", "own", "recipes", "seeds_of")
    kept = {
        part: {name: value for name, value in settings[part].items() if name in methods}
        for part in by_method
        if part in settings
    }
    return settings | kept | {"references": [name for name in settings["references"] if name in methods]}


def changed_own_method(stored: Settings, wanted: Settings) -> str | None:
    """The name of a user's method whose own file differs between two studies. A file that is not known cannot."""
    for name in stored.get("own", {}).keys() & wanted.get("own", {}).keys():
        for field in ("file_checksum", "checksum"):  # see `migrations.upgraded_study` for the second
            checksums = {each["own"][name].get(field) for each in (stored, wanted)}
            if len(checksums - {None}) > 1:
                return name
    return None


def _completed(kind: type[Scenario | Recipe], fields: Settings) -> Settings:
    """With the defaults of any fields that were added after these were stored."""
    defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    completed = {name: value for name, value in defaults.items() if value is not dataclasses.MISSING} | fields
    completed.pop("allow_unusual", None)  # it changes no result
    return completed


def _differences(name: str, stored: object, wanted: object) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(wanted, dict):
        if stored.keys() == wanted.keys():
            for key in stored:
                yield from _differences(f"{name} {key}".strip(), stored[key], wanted[key])
        else:
            yield f"{name}: {', '.join(stored) or 'none'} there, {', '.join(wanted) or 'none'} here"
    elif stored != wanted:
        yield f"{name}: {checks.show(stored)} there, {checks.show(wanted)} here"

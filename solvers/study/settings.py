"""`Study`: what to run, from Python, flags or a TOML file."""

import dataclasses
import reprlib
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, cast

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks, files
from massive_mimo_env.tasks import DEFAULT_ID, registered_id, task_of
from solvers.agents.recipes import RECIPES, Recipe, recipe_for
from solvers.agents.training import MAX_SEED, MAX_STEPS
from solvers.study.references import REFERENCES
from solvers.utils.targets import as_task

FORMAT_VERSION = 1
"""Of study files, and of the folder that a study writes."""
MAX_SEEDS = 10_000
Tasks: TypeAlias = str | Path | Sequence[str | Path] | Mapping[str, Task | Scenario]
"""The ways to name the tasks of a study."""

_KEYS = ("tasks", "agents", "seeds", "steps", "references", "set", "format_version")


def require_readable(version: object) -> None:
    """Refuse a format that is newer than this release's."""
    if checks.integer("format_version", version, 1, 2**31) > FORMAT_VERSION:
        raise ValueError(
            f"it has format version {version}, and this release reads up to {FORMAT_VERSION}: upgrade massive-mimo-env."
        )


@dataclass(frozen=True, init=False)
class Study:
    """What to run: every agent is trained on every task with every seed.

    Args:
        tasks: Registered ids and paths of scenario files, or a dict from names to `Task`s or `Scenario`s.
        agents: Names from `solvers.agents.RECIPES`.
        seeds: How many, counted from 0, or a list of them.
        steps: One budget for all agents, in place of their own.
        references: The untrained policies shown beside the agents. By default, all that suit any of the tasks.
        overrides: Scenario fields, and `channel`, to change in every task.

    Raises:
        ValueError: A name is unknown, or there is nothing to run.

    Example:
        >>> Study("MassiveMIMO-v0", agents=["ppo", "dqn"], seeds=3).seeds
        (0, 1, 2)
    """

    tasks: Mapping[str, Task]
    """By the name that the report shows."""
    agents: tuple[str, ...]
    """Their names."""
    seeds: tuple[int, ...]
    """Each agent is trained once with each."""
    steps: int | None
    """The budget of every agent, or `None` for their own."""
    references: tuple[str, ...]
    """Their names."""

    def __init__(
        self,
        tasks: Tasks = DEFAULT_ID,
        agents: str | Sequence[str] = "ppo",
        seeds: int | Sequence[int] = 1,
        steps: int | None = None,
        references: str | Sequence[str] | None = None,
        overrides: Mapping[str, Any] | None = None,
    ) -> None:
        named = _tasks(tasks, overrides or {})
        if references is None:
            references = [
                name for name, reference in REFERENCES.items() if any(map(reference.is_default_for, named.values()))
            ]
        checked = {
            "tasks": named,
            "agents": _names("agents", agents, RECIPES),
            "seeds": _seeds(seeds),
            "steps": None if steps is None else checks.integer("steps", steps, 1, MAX_STEPS),
            "references": _names("references", references, REFERENCES),
        }
        if not checked["agents"] and not checked["references"]:
            raise ValueError("agents=[] and references=[] leave nothing to run: name at least one.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_toml(cls, path: files.PathLike) -> "Study":
        """Read a study file. Its scenario files are found from the folder that it is in.

        Args:
            path: The file.

        Returns:
            Its study.

        Raises:
            ValueError: The file is not valid.
        """
        keys = files.read_toml(path)
        try:
            require_readable(keys.pop("format_version", FORMAT_VERSION))
            checks.known_names(keys, _KEYS, "study key")
            overrides = keys.pop("set", {})
            if not isinstance(overrides, dict):
                raise ValueError(f"set={checks.show(overrides)} is not valid: write a [set] table of fields.")
            for key in set(overrides) & set(_KEYS):
                raise ValueError(f"{key} stands under [set], which takes scenario fields: move it above.")
            sources = _listed("tasks", keys.pop("tasks", DEFAULT_ID))
            tasks = [Path(path).parent / source if _is_file(source) else source for source in sources]
            return cls(tasks, overrides=overrides, **keys)
        except ValueError as error:
            raise type(error)(f"{path}: {error}") from None

    def recipe(self, agent: str, task: str | None = None) -> Recipe:
        """How an agent is trained in this study.

        Args:
            agent: Its name.
            task: A key of `tasks`. By default, the recipe is the agent's usual one.

        Returns:
            The recipe, at this study's budget.
        """
        recipe = recipe_for(agent, None if task is None else self.tasks[task])
        return dataclasses.replace(recipe, steps=self.steps or recipe.steps)

    def to_dict(self) -> dict[str, Any]:
        """All that the results depend on, ready for JSON. `recipes` has those that a task changes."""
        recipes = {
            agent: {
                name: dataclasses.asdict(own)
                for name in self.tasks
                if (own := self.recipe(agent, name)) != self.recipe(agent)
            }
            for agent in self.agents
        }
        return {
            "tasks": {name: {**task.scenario.to_dict(), "channel": task.channel} for name, task in self.tasks.items()},
            "agents": {agent: dataclasses.asdict(self.recipe(agent)) for agent in self.agents},
            "seeds": self.seeds,
            "references": self.references,
            **({"recipes": recipes} if any(recipes.values()) else {}),
        }


def named_task(source: str | Path, overrides: Mapping[str, Any]) -> tuple[str, Task]:
    """The task of a registered id or a scenario file, and a name that shows what was changed in it."""
    if _is_file(source):
        return changed_task(Path(source).name, Task(Scenario.from_toml(source)), overrides)
    task = task_of(cast(str, source))
    return changed_task(registered_id(cast(str, source)), task, overrides)


def changed_task(name: str, task: Task, overrides: Mapping[str, Any]) -> tuple[str, Task]:
    """A changed task must not pass for the original, so its name lists the changes."""
    changed = task.replace(**overrides)
    before, after = ({**each.scenario.to_dict(), "channel": each.channel} for each in (task, changed))
    changes = [f"{key}={reprlib.repr(value)}" for key, value in after.items() if value != before[key]]
    return (f"{name} with {', '.join(changes)}" if changes else name), changed


def _is_file(source: object) -> bool:
    return isinstance(source, Path) or (isinstance(source, str) and source.lower().endswith(".toml"))


def _listed(name: str, value: object) -> list[Any]:
    entries = list(value) if checks.is_list(value) else [value]
    for index, entry in enumerate(entries):
        if entry in entries[:index]:
            raise ValueError(f"{name} has {checks.show(entry)} twice: give each entry once.")
    return entries


def _names(name: str, value: object, options: Collection[str]) -> tuple[str, ...]:
    return tuple(checks.choice(name, entry, options) for entry in _listed(name, value))


def _seeds(seeds: int | Sequence[int]) -> tuple[int, ...]:
    if not checks.is_list(seeds):
        return tuple(range(checks.integer("seeds", seeds, 1, MAX_SEEDS)))
    if not 1 <= len(seeds) <= MAX_SEEDS:
        raise ValueError(f"seeds={checks.show(seeds)} is not valid: list from 1 to {MAX_SEEDS:,} seeds.")
    return tuple(checks.integer("seeds", seed, 0, MAX_SEED) for seed in _listed("seeds", seeds))


def _tasks(tasks: Tasks, overrides: Mapping[str, Any]) -> dict[str, Task]:
    if isinstance(tasks, Mapping):
        if not all(isinstance(task, Task | Scenario) for task in tasks.values()):
            raise ValueError(f"tasks={checks.show(tasks)} is not valid: list registered ids or scenario files.")
        named = [changed_task(str(name), as_task(task), overrides) for name, task in tasks.items()]
    else:
        named = [named_task(source, overrides) for source in _listed("tasks", tasks)]
    if not named:
        raise ValueError("tasks=[] is not valid: list at least one registered id or scenario file.")
    _listed("tasks", [name for name, _ in named])
    return dict(named)

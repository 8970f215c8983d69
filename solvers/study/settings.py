"""`Study`: what to run, from Python, flags or a TOML file."""

import dataclasses
import reprlib
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, cast

from massive_mimo_env import Scenario, Task
from massive_mimo_env.inputs import checks, files
from massive_mimo_env.targets import as_task
from massive_mimo_env.tasks import DEFAULT_ID, registered_id, task_of
from solvers.agents.recipes import AGENTS, DEFAULT_STEPS, RECIPES, Recipe, recipe_for
from solvers.agents.training import MAX_SEED, MAX_STEPS
from solvers.agents.variants import study_recipe
from solvers.baselines.references import REFERENCES
from solvers.policies.conversion import PolicyLike
from solvers.study.own import OwnMethod
from solvers.study.user_errors import user_traceback
from solvers.study.user_modules import names_an_object
from solvers.study.variants import TASK_KEY, Variant, combinations_of, label_of, varied_task

FORMAT_VERSION = 1
"""Of study files, and of the folder that a study writes."""
MAX_SEEDS = 10_000
Tasks: TypeAlias = str | Path | Sequence[str | Path] | Mapping[str, Task | Scenario]
"""The ways to name the tasks of a study."""

Methods: TypeAlias = str | Recipe | PolicyLike | Callable[..., PolicyLike] | Sequence[object] | Mapping[str, object]
"""The ways to name the agents or the references of a study."""
DEFAULT_REFERENCES = "default"
_KEYS = ("tasks", "agents", "seeds", "steps", "references", "set", "variants", "format_version")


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
        tasks: Registered ids and paths of scenario files, or a dict from each name to a `Task` or a `Scenario`.
            A recording is split: methods are trained and tuned on one part, and scored on the other.
        agents: Names from `solvers.agents.RECIPES`, and your own: a `Recipe`, or a function
            `learn(make_env, seed, steps)` that returns a policy. Give the object, `FILE.py:NAME`,
            `package.module:NAME`, or a dict from labels to any of those. Naming a file runs it.
        seeds: How many, counted from 0, or a list of them.
        steps: One budget for all agents, in place of their own.
        references: The untrained policies shown beside the agents. By default, all that suit any of the tasks.
            Your own policies are given like your own agents. The name "default" stands for those that suit.
        overrides: Scenario fields, and `channel`, to change in every task.
        own: The own methods of another study, whose names `agents` and `references` may then use.
        max_steps: No recipe takes more steps than this, even after rounding up to whole rollouts.
        variants: As `varied` makes them. `agents` may use their labels.
        varied_fields: As `varied` makes them.
        live: As the live suite's protocol sets it.

    Raises:
        ValueError: A name is unknown, or there is nothing to run.

    Example:
        >>> Study("MassiveMIMO-v0", agents=["ppo", "dqn"], seeds=3).seeds
        (0, 1, 2)
    """

    tasks: Mapping[str, Task]
    """By the name that the report shows."""
    agents: tuple[str, ...]
    """The agents' names."""
    seeds: tuple[int, ...]
    """Each agent is trained once with each."""
    steps: int | None
    """The budget of every agent, or `None` for their own."""
    references: tuple[str, ...]
    """The names of the untrained policies."""
    own: Mapping[str, OwnMethod] = dataclasses.field(default_factory=dict)
    """The agents and references that are the user's own, by name."""
    max_steps: int | None = None
    """The most that a run may take, if that is limited."""
    variants: Mapping[str, Variant] = dataclasses.field(default_factory=dict)
    """The agents that are variants of another, by label."""
    varied_fields: tuple[str, ...] = ()
    """The scenario fields in which the tasks are variants. Such a study may add tasks to its folder."""
    live: bool = False
    """Whether each run is a live run of `steps` slots. A task then has one seed: the number that ends its name."""

    def __init__(
        self,
        tasks: Tasks = DEFAULT_ID,
        agents: Methods = "ppo",
        seeds: int | Sequence[int] = 1,
        steps: int | None = None,
        references: Methods | None = None,
        overrides: Mapping[str, Any] | None = None,
        own: Mapping[str, OwnMethod] | None = None,
        max_steps: int | None = None,
        variants: Mapping[str, Variant] | None = None,
        varied_fields: Sequence[str] = (),
        live: bool = False,
    ) -> None:
        named = _tasks(tasks, overrides or {})
        known = own or {}
        own = {}
        agent_names = _methods("agents", agents, [*RECIPES, *(variants or ())], known, own)
        for method in own.values():
            _require_agent(method)
        asked = DEFAULT_REFERENCES if references is None else references
        reference_names = _methods("references", asked, [*REFERENCES, DEFAULT_REFERENCES], known, own)
        for name in set(reference_names) & set(own):
            _require_policy(own[name])
        if DEFAULT_REFERENCES in reference_names:
            suiting = [name for name, each in REFERENCES.items() if any(map(each.is_default_for, named.values()))]
            others = [name for name in reference_names if name != DEFAULT_REFERENCES]
            reference_names = tuple(dict.fromkeys([*others, *suiting]))
        checked = {
            "tasks": named,
            "agents": agent_names,
            "seeds": checked_seeds(seeds),
            "steps": None if steps is None else checks.integer("steps", steps, 1, MAX_STEPS),
            "references": reference_names,
            "own": own,
            "max_steps": None if max_steps is None else checks.integer("max_steps", max_steps, 1, MAX_STEPS),
            "variants": {label: each for label, each in (variants or {}).items() if label in agent_names},
            "varied_fields": tuple(varied_fields),
            "live": live,
        }
        if not checked["agents"] and not checked["references"]:
            raise ValueError("agents=[] and references=[] leave nothing to run: name at least one.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @classmethod
    def from_toml(cls, path: files.PathLike) -> "Study":
        """Read a study file. Its scenario files and Python files are found from the folder that it is in.

        Args:
            path: The file.

        Returns:
            The study that the file describes.

        Raises:
            ValueError: The file is not valid.
        """
        study, lists = read_study_file(path)
        with _naming(path):
            return study.varied(lists)

    def varied(self, lists: Mapping[str, Mapping[str, Any]]) -> "Study":
        """A study with a row for each combination of some values, in place of the agent or the task that is varied.

        Args:
            lists: For an agent's name, a list of values for each of some keywords of its training function or settings
                of its recipe. Under "set", a list for each of some scenario fields.

        Returns:
            The new study.

        Raises:
            ValueError: A name or a value is not valid, or there are too many combinations.

        Example:
            >>> Study(agents="ppo").varied({"ppo": {"ent_coef": [0.01, 0.1]}}).agents
            ('ppo with ent_coef=0.01', 'ppo with ent_coef=0.1')
        """
        combinations = combinations_of(lists, self.agents)
        of_tasks = combinations.pop(TASK_KEY, [{}])
        named = [varied_task(name, task, fields) for name, task in self.tasks.items() for fields in of_tasks]
        agents = []
        own = dict(self.own)
        variants = dict(self.variants)
        for agent in self.agents:
            for changes in combinations.get(agent, [{}]):
                agents.append(label := label_of(agent, changes))
                if changes:
                    earlier = variants.get(agent, Variant(agent, {}))
                    variants[label] = Variant(earlier.agent, {**earlier.changes, **changes})
                if changes and agent in own:
                    own[label] = dataclasses.replace(own[agent], name=label)
        varied_fields = (*self.varied_fields, *of_tasks[0])
        study = dataclasses.replace(
            self, tasks=dict(named), agents=tuple(agents), own=own, variants=variants, varied_fields=varied_fields
        )
        study.to_dict()  # it refuses a setting that does not exist
        return study

    def recipe(self, agent: str, task: str | None = None) -> Recipe:
        """How an agent is trained in this study.

        Args:
            agent: The agent's name.
            task: A key of `tasks`. By default, the recipe is the agent's usual one.

        Returns:
            The recipe, at this study's budget.
        """
        base, changes = self.variants.get(agent, Variant(agent, {}))
        if agent in self.own:
            recipe = self.own[agent].thing
            if not isinstance(recipe, Recipe):
                raise ValueError(f"agent={agent!r} is a function, and has no recipe.")
        else:
            recipe = recipe_for(base, None if task is None else self.tasks[task], self.live)
        return study_recipe(recipe, self.steps, changes, self.max_steps)

    def track(self, agent: str) -> str | None:
        """What an agent is told: "model-free", "model-based", or `None` if it does not say.

        Args:
            agent: The agent's name.
        """
        if agent in self.own:
            return self.own[agent].traits.track
        base = self.variants[agent].agent if agent in self.variants else agent
        return AGENTS[base].track if base in AGENTS else None

    def is_function(self, agent: str) -> bool:
        """Whether an agent is a user's training function, and so has no `recipe`.

        Args:
            agent: The agent's name.
        """
        return agent in self.own and self.own[agent].traits.recipe is None

    def agent_settings(self, agent: str, task: str | None = None) -> dict[str, Any]:
        """The fields of `recipe`, ready for JSON. A training function has its budget alone.

        Args:
            agent: The agent's name.
            task: A key of `tasks`.
        """
        if agent not in self.own:
            return self.recipe(agent, task).to_dict()
        traits = self.own[agent].traits
        changes = self.variants[agent].changes if agent in self.variants else {}
        if traits.recipe and (changes or self.max_steps):
            return self.own[agent].recipe_settings(self.steps, changes, self.max_steps)
        if traits.keywords is not None:
            checks.known_names(changes, traits.keywords, f"keyword of {self.own[agent].origin}")
        settings = traits.recipe or {"steps": self.max_steps or DEFAULT_STEPS}
        return settings | {"steps": self.steps or settings["steps"]}

    def to_dict(self) -> dict[str, Any]:
        """The settings, ready for JSON. `recipes` has those that a task changes."""
        recipes = {
            agent: {
                name: own
                for name in self.tasks
                if (own := self.agent_settings(agent, name)) != self.agent_settings(agent)
            }
            for agent in self.agents
        }
        own_methods = {name: method.record for name, method in self.own.items()}
        return {
            "tasks": {name: {**task.scenario.to_dict(), "channel": task.channel} for name, task in self.tasks.items()},
            "agents": {agent: self.agent_settings(agent) for agent in self.agents},
            "seeds": self.seeds,
            "references": self.references,
            **({"own": own_methods} if own_methods else {}),
            **({"recipes": recipes} if any(recipes.values()) else {}),
            **({"varied_fields": self.varied_fields} if self.varied_fields else {}),
            **({"live_slots": self.steps} if self.live else {}),
        }


def read_study_file(path: files.PathLike) -> tuple[Study, dict[str, Any]]:
    """A file's study before its variants are made, and the argument of `Study.varied` that makes them."""
    keys = files.read_toml(path)
    with _naming(path):
        require_readable(keys.pop("format_version", FORMAT_VERSION))
        checks.known_names(keys, _KEYS, "study key")
        lists = keys.pop("variants", {})
        overrides = keys.pop("set", {})
        if not isinstance(overrides, dict):
            raise ValueError(f"set={checks.show(overrides)} is not valid: write a [set] table of fields.")
        for key in set(overrides) & set(_KEYS):
            raise ValueError(f"{key} stands under [set], which takes scenario fields: move it above.")
        sources = _listed("tasks", keys.pop("tasks", DEFAULT_ID))
        tasks = [Path(path).parent / source if _is_file(source) else source for source in sources]
        for key in {"agents", "references"} & set(keys):
            keys[key] = [
                OwnMethod.named(entry, Path(path).parent) if names_an_object(entry) else entry
                for entry in _listed(key, keys[key])
            ]
        study = Study(tasks, overrides=overrides, **keys)
        combinations_of(lists, study.agents)
        for field in set(overrides) & set(lists.get(TASK_KEY, ())):
            raise ValueError(f"{field} stands under both [set] and [variants.set]: keep one of them.")
        return study, lists


@contextmanager
def _naming(path: files.PathLike) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if user_traceback(error):
            raise
        raise type(error)(f"{path}: {error}") from None


def named_task(source: str | Path, overrides: Mapping[str, Any]) -> tuple[str, Task]:
    """The task of a registered id or a scenario file, and a name that shows what was changed in it."""
    if _is_file(source):
        return changed_task(Path(source).name, Task.from_toml(source), overrides)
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


def _methods(
    key: str, value: object, built_in: Collection[str], known: Mapping[str, OwnMethod], own: dict[str, OwnMethod]
) -> tuple[str, ...]:
    """The names of some agents or references. The user's own, `known` by name or not, are added to `own`."""
    names = []
    for entry in list(value) if checks.is_list(value) else [value]:
        for label, each in entry.items() if isinstance(entry, Mapping) else [(None, entry)]:
            if isinstance(each, str) and each in known:
                each = known[each]
            if isinstance(each, str) and not names_an_object(each) and label is None:
                names.append(_built_in(key, each, built_in))
                continue
            method = _own_method(key, each, label)
            if not _as_shown(method.name):
                raise ValueError(f"{key} has the label {method.name!r}, which a table would not show: give another.")
            reserved = {*RECIPES, *REFERENCES, DEFAULT_REFERENCES}
            if _as_shown(method.name) in map(_as_shown, (*reserved, *own)):
                raise ValueError(
                    f"{key} has a second method called {method.name!r}, and their rows would mix: rename yours, "
                    f"or in Python give it a label, as in {key}={{'mine': ...}}."
                )
            own[method.name] = method
            names.append(method.name)
    return tuple(_listed(key, names))


def _as_shown(name: str) -> str:
    """A name as a reader of a table sees it: without invisible characters, or spaces at its ends."""
    spaced = " ".join(unicodedata.normalize("NFKC", name).split())
    return "".join(filter(str.isprintable, spaced)).strip()


def _built_in(key: str, name: str, options: Collection[str]) -> str:
    try:
        return checks.choice(key, name, options)
    except ValueError as error:
        raise ValueError(f"{error} Name one of your own as FILE.py:NAME or package.module:NAME.") from None


def _own_method(key: str, entry: object, label: object) -> OwnMethod:
    if isinstance(entry, OwnMethod):
        method = entry
    elif isinstance(entry, str) and names_an_object(entry):
        method = OwnMethod.named(entry)
    elif isinstance(entry, Recipe) or callable(entry) or hasattr(entry, "predict"):
        method = OwnMethod.of(entry)
    else:
        raise ValueError(
            f"{key}={checks.show(entry)} is not valid: give a built-in name, FILE.py:NAME, or your own object."
        )
    return method if label is None else dataclasses.replace(method, name=str(label))


def _require_agent(method: OwnMethod) -> None:
    if method.traits.recipe is None and not method.traits.is_training_function:
        raise ValueError(
            f"agents has {method.name}, which is neither a Recipe nor a function learn(make_env, seed, steps). "
            "If it is a policy, which needs no training, give it in references. If it takes *args, name its "
            "parameters, or put functools.wraps on its decorator."
        )
    _ = method.portable  # it raises if the method cannot be sent


def _require_policy(method: OwnMethod) -> None:
    if reason := method.traits.why_no_policy:
        raise ValueError(f"references has {method.name}, which {reason}")


def checked_seeds(seeds: int | Sequence[int]) -> tuple[int, ...]:
    """A list of seeds, or for a number so many from 0."""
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
    _listed("tasks", [_as_shown(name) for name, _ in named])
    return {name: task.tested_task for name, task in named}
